"""The number of electrons in a frame, held against the atoms and against other readings of its units."""

from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError
from ...inversion.data.quality import DRIFT_LIMIT
from ...potentials.atoms import Atom, neutral_counts
from .snapshot import Snapshot
from .unit_names import LENGTHS, VALUES
from .units import Placement, choice, settled_unit

# With --renormalise, an integral may miss the count that it suggests by this share.
LOOSE = 0.05
# An integral further than this from a whole number does not single it out.
WHOLE = 0.05
# Atoms bind at most this many electrons beyond their charge.
MOST_EXCESS = 3
ADVICE = "Say which with --values, and check the spacing, the crop and the separators in the file's numbers"


class Count(NamedTuple):
    meaning: str
    electrons: float
    warnings: list[str]


def _miss(integral: float, wanted: float | None = None) -> float:
    return abs(integral / (wanted or max(round(integral), 1)) - 1)


def _most(atoms: Sequence[Atom]) -> float:
    """A lone hydrogen, or an atom of no element, is often there only because readers want an atom."""
    charge = sum(atom.number for atom in atoms)
    return charge + MOST_EXCESS if charge > 1 and all(atom.number for atom in atoms) else float("inf")


def count_electrons(
    first: Snapshot, placement: Placement, values: str | None, stated: float | None, renormalise: bool, whole: bool
) -> Count:
    """`values` and `stated` are what the user says. Unless the frame is the `whole` density, it is one spin's."""
    total, where = placement.values(first).sum() * placement.grid.cell, first.where
    counts = {meaning: total * placement.density_factor(meaning) for meaning in VALUES}
    readings = ", ".join(f"{counts[meaning]:.5g} if {meaning}" for meaning in VALUES[:3])
    given, warnings = settled_unit(first, "values", values and choice("values", values, VALUES))
    # Programs that write Angstrom disagree on whether the density is then per Angstrom^D.
    fitting = [given] if given else [each for each in VALUES if each in ("per-bohr", f"per-{placement.unit}")]
    if not (renormalise and stated and len(fitting) == 1):
        fitting = [each for each in fitting if _miss(counts[each], stated) <= (LOOSE if renormalise else DRIFT_LIMIT)]
    most = _most(first.atoms)
    fitting = [each for each in fitting if counts[each] < most + 0.5] or fitting
    if len(fitting) != 1:
        wanted = "either reading fits" if fitting else f"expected {f'{stated:g}' if stated else 'a whole number'}"
        # Scaling mends a density that is a little off. It would hide the misreading of one that is far off.
        near = not fitting and min(_miss(count, stated or 0) for count in counts.values()) <= LOOSE
        scaling = ", or give --occupations and --renormalise" if near and not renormalise else ""
        raise InputError(f"{where}: the number of electrons is {readings}; {wanted}. {ADVICE}{scaling}")
    integral = counts[meaning := fitting[0]]
    if stated:
        return Count(meaning, stated, warnings)
    neutral, electrons = neutral_counts(first.atoms) if whole else set(), max(round(integral), 1)
    if electrons > most:
        raise InputError(
            f"{where}: the number of electrons is {readings}, but its atoms have {most - MOST_EXCESS:g}. The units "
            f"may be others, or the grid too coarse for the nuclei. {ADVICE}"
        )
    nearest = min(neutral, key=lambda count: abs(count - integral), default=0)
    limit = LOOSE if renormalise else DRIFT_LIMIT
    if nearest and abs(integral - electrons) > WHOLE and _miss(integral, nearest) <= limit:
        electrons = nearest
    if electrons in neutral:
        return Count(meaning, electrons, warnings)
    others = {} if given else {"values per Angstrom^D": counts["per-angstrom"]} if placement.unit == "bohr" else {}
    if placement.assumed:
        others["lengths in Angstrom"] = integral * LENGTHS["angstrom"] ** len(placement.grid.shape)
    for reading, other in others.items():
        # A large count is near a whole number by chance, so the distances are compared in electrons.
        if (
            _miss(other) <= DRIFT_LIMIT
            and other < most + 0.5
            and abs(other - round(other)) < abs(integral - electrons) / 3
        ):
            raise InputError(
                f"{where}: the number of electrons is {integral:.6g}, but {other:.6g} with {reading}, which is nearer "
                "to a whole number. Say which with --values and --length-unit, or give --occupations"
            )
    if abs(integral - electrons) > WHOLE:
        warnings.append(f"{where}: holds {integral:.6g} electrons, taken as {electrons}; confirm with --occupations")
    return Count(meaning, electrons, warnings)


def atoms_warning(first: Snapshot, electrons: float, exact: bool) -> str | None:
    """A warning if the electrons of all spins are not those of the atoms, or of an ion.

    `exact` says that the ions' charges are known.
    """
    neutral = {round(sum(atom.charge for atom in first.atoms))} if exact else neutral_counts(first.atoms)
    if not neutral or min(abs(count - electrons) for count in neutral) < 1.5 - exact:
        return None
    nearest = sorted(sorted(neutral, key=lambda count: abs(count - electrons))[:2])
    return f"{first.where}: holds {electrons:g} electrons, but its atoms suggest {' or '.join(map(str, nearest))}"
