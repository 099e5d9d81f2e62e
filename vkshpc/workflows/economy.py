"""Which fields a result file holds, to how many bits, and how large that makes it."""

import shutil
from collections import defaultdict
from collections.abc import Collection, Mapping
from math import floor, log2
from pathlib import Path

import numpy as np

from ..datasets.result import NEEDS
from ..errors import InputError, reason, suggestion
from ..inversion.scales import RESOLVED_ERROR
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.team import Team
from ..storage.schema import RESULT_FIELDS, ROUNDING
from .progress import warn

# Checks and pictures need these, so they are stored whichever fields are picked.
ALWAYS = ("v_ks", "density", "v_ks_error", "resolved")
# The density keeps at least the bits of single precision. An error bar keeps two digits.
DENSITY_BITS, BAR_BITS = 24, 7
# Compression leaves about so many bits of a value beside those that rounding has kept. Symmetry may halve the total.
SPARE_BITS, SYMMETRY = 2, 2


def check_names(fields: Collection[str]) -> None:
    known = (*RESULT_FIELDS, "current")
    if (name := next((name for name in fields if name not in known), None)) is not None:
        raise InputError(f"--fields: unknown field '{name}'; {suggestion(str(name), known)}")


def picked(names: Collection[str], wanted: Collection[str] | None) -> list[str]:
    """Those of a run's fields that it stores. A v_ext that does not move is stored in any case."""
    if (name := next((name for name in wanted or () if name not in (*names, "v_ext")), None)) is not None:
        raise InputError(f"--fields: the inversion needs {NEEDS[name]} for {name}")
    return [name for name in names if wanted is None or name in (*ALWAYS, *wanted)]


def _bits(accuracy: float) -> int:
    return -floor(log2(ROUNDING * min(accuracy, 1.0)))


def _kept_bits(accuracy: float, tolerance: float) -> dict[str, int]:
    """For each field, if the least error bar is `accuracy`.

    v_ks is rounded only far below the tolerance, since a replay shows errors that the bars exceed by far.
    """
    bits = _bits(max(accuracy, tolerance))
    return defaultdict(lambda: bits, v_ks=_bits(tolerance), density=max(bits, DENSITY_BITS), v_ks_error=BAR_BITS)


def _to_places(values: Array, bits: int) -> Array:
    """To so many bits after the point. Adding zero removes the sign of a zero."""
    return np.asarray(np.rint(values * 2.0**bits) * 2.0**-bits + 0.0)


def _to_digits(values: Array, bits: int) -> Array:
    """Towards zero, to so many bits after the first."""
    words = np.ascontiguousarray(values, float).view(np.int64)
    return np.asarray((words & -(1 << max(52 - bits, 0))).view(float))


def rounded(layout: Layout, fields: Mapping[str, Array], tolerance: float) -> dict[str, Array]:
    """One step's fields, with zeros for the bits that lie far below its least error bar."""
    least = -layout.peak(-fields["v_ks_error"]) if "v_ks_error" in fields else 0.0
    kept = _kept_bits(least, tolerance)
    kept["current"] -= floor(log2(layout.peak(fields["density"])))
    found = {
        name: (_to_digits if name in ("density", "v_ks_error") else _to_places)(values, kept[name])
        for name, values in fields.items()
        if name != "resolved"
    }
    if "v_ks_error" in fields:  # A bar stays on its side of the limit of what is resolved.
        crossed = ~fields["resolved"] & (found["v_ks_error"] <= RESOLVED_ERROR)
        np.copyto(found["v_ks_error"], fields["v_ks_error"], where=crossed)
    return dict(fields) | found


def packed_bytes(names: Collection[str], dimension: int, accuracy: float, tolerance: float) -> float:
    """About how much the `rounded` fields take for each point and time, if the least error bar is `accuracy`."""
    kept = _kept_bits(accuracy, tolerance)
    kept["current"] = dimension * kept["current"] // 2  # It is small in most of the box.
    return sum(kept[name] + SPARE_BITS for name in names if name != "resolved") / 8


def size_text(size: float) -> str:
    return f"about {size / 1e9:.2g} GB, and twice that while checkpoints are joined"


def require_room(team: Team, output: Path | None, size: float) -> None:
    """Refuse a result of about this size if it cannot fit on the disk, and tell if it may not."""
    if output is None or not output.parent.is_dir():
        return
    free = team.on_root(
        lambda: shutil.disk_usage(output.parent).free,
        lambda error: InputError(f"{output}: cannot be written ({reason(error)})"),
    )
    facts = f"the result needs about {size / 1e9:.2g} GB, and its disk has {free / 1e9:.2g} GB free"
    advice = "Make room, or store less with --fields, --store-every or --stop"
    if size > SYMMETRY * free:
        raise InputError(f"{output}: {facts}. {advice}")
    if 2 * size > free:
        warn(team, f"{output}: may not fit: {facts}. Joining checkpoints takes twice as much. {advice}")
