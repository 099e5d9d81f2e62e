"""iDEA's systems and evolutions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz

from ...errors import InputError
from ...parallel.backend import Array
from ...potentials.interaction import Interaction, pair_potential
from ..arguments import numeric
from ..checks import check_times


def _fitted_interaction(distance: Any, matrix: Any) -> Interaction | None:
    """The known form that the matrix w(x, x') has, or else its table. None if it is no function of the distance."""
    if not matrix.any():
        return Interaction("none")
    if not np.allclose(matrix, toeplitz(values := matrix[0]), rtol=1e-9, atol=1e-14):
        return None
    ratio = values[0] / (values[-1] or np.inf)
    for form, divisor in (
        (("shifted-coulomb", ratio - 1), ("soft-coulomb", abs(ratio**2 - 1) ** 0.5)) if ratio > 1 else ()
    ):
        softening = float(distance[-1] / divisor)
        interaction = Interaction(form, softening, float(values[0] * softening))
        if np.allclose(pair_potential(interaction, distance), values, rtol=1e-9, atol=0):
            return interaction
    return Interaction("table", table=(distance, values))


def _at_frames(held: Array, times: Array) -> Array:
    """The smooth potential that steps under `held` follow. Row j acts around the middle of the step before time j."""
    if held.ndim < 2 or len(times) < 2:
        return held
    if len(held) != len(times):
        raise InputError(f"v_ptrb: has {len(held)} rows for {len(times)} times")
    if len(times) == 2:
        return held[[1, 1]]
    from scipy.interpolate import CubicSpline

    check_times(times)
    return np.asarray(CubicSpline((times[:-1] + times[1:]) / 2, held[1:])(times))


def trace_keywords(system: Any, time: ArrayLike, v_ptrb: ArrayLike | None) -> dict[str, Any]:
    ups, downs = sorted((system.electrons.count("u"), system.electrons.count("d")), reverse=True)
    return {
        "axes": system.x,
        "occupations": [2.0] * downs + [1.0] * (ups - downs),
        "kinetic": f"fd{system.stencil}",
        "v_ext": system.v_ext
        + (0 if v_ptrb is None else _at_frames(numeric("v_ptrb", v_ptrb), np.atleast_1d(numeric("time", time)))),
        "interaction": _fitted_interaction(system.x - system.x[0], system.v_int),
    }
