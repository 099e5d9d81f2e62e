"""The checks of a user's one- and two-body density matrices, which name the usual mistakes."""

from typing import Any

import numpy as np

from ..basis.gaussians import Gaussians
from ..errors import InputError
from ..molecules.pairs import Matrices, by_channel, turned
from ..parallel.backend import Array
from .arguments import numeric

# Sums and symmetries must hold to this, for each electron. Files with few digits and loosely solved equations pass.
SLOPPY = 1e-4
# An occupation may leave its range by this much, as those of coupled-cluster and relaxed matrices do.
OVERFILLED = 0.05
ORDER = "two_body[p, q, r, s] must be <p+ r+ s q>, as in PySCF"


def checked_orbitals(gaussians: Gaussians, orbitals: Any) -> Array:
    """One set of columns, or one for each spin."""
    given = numeric("orbitals", orbitals)
    if given.shape[:-1] not in ((gaussians.size,), (2, gaussians.size)) or not np.isfinite(given).all():
        raise InputError(f"orbitals: must be finite, with a row for each of the {gaussians.size} basis functions")
    error = abs(given.swapaxes(-1, -2) @ gaussians.overlap @ given - np.eye(given.shape[-1])).max(initial=0)
    if not error < 100 * SLOPPY:
        raise InputError(
            f"orbitals: are not orthonormal in this basis: their overlaps are off by {error:.1e}. They must be the "
            "columns, in the order and normalisation of the basis functions"
        )
    return given


def seems_among_orbitals(matrix: Array, overlap: Array) -> bool:
    """Whether a matrix that should be among the basis functions has the whole trace of one among orthonormal orbitals.

    Its count with the overlap may well be right too, since such a matrix is nearly diagonal.
    """
    trace = matrix.trace().real
    whole = round(trace) > 0 and abs(trace - round(trace)) < SLOPPY**2 * 10 * trace
    return bool(whole and abs(matrix @ overlap - matrix).max() > 100 * SLOPPY)


def _listed(name: str, given: Any, size: int, rank: int, spins: int) -> list[Array]:
    """One matrix, or those of the spins."""
    parts = given if isinstance(given, tuple | list) and np.ndim(given[0]) == rank else None
    parts = parts or (list(given) if np.ndim(given) == rank + 1 else [given])
    arrays = [numeric(name, each, dtype=complex if np.iscomplexobj(each) else float) for each in parts]
    if len(arrays) not in (1, spins) or any(each.shape != (size,) * rank for each in arrays):
        raise InputError(f"{name}: must have the shape {(size,) * rank}, or be {spins} such matrices for the spins")
    if not all(np.isfinite(each).all() for each in arrays):
        raise InputError(f"{name}: holds NaN or infinity")
    return arrays


def _counts(ones: list[Array], metric: Array, other: Array | None, advice: str) -> Array:
    """`other` is the metric of the other kind of basis."""

    def whole(counts: Array) -> bool:
        return bool(abs(counts - counts.round()).max() < SLOPPY * abs(counts).sum())

    if max(abs(each - each.conj().T).max() for each in ones) > SLOPPY:
        raise InputError("one_body: is not Hermitian; take the mean of a coupled-cluster matrix and its transpose")
    if whole(counts := np.tensordot(ones, metric, 2).real):
        return counts.round().astype(int)
    mistaken = other is not None and other.shape == metric.shape and whole(np.tensordot(ones, other, 2).real)
    raise InputError(f"one_body: holds {counts.sum():.6g} electrons" + f"; {advice}" * mistaken)


def _mistake(two: Array, wanted: Array, metric: Array, other: Array, slack: float) -> str:
    """The usual mistake, if any, after whose undoing the two-body matrix would contract as it should."""
    contracted = np.tensordot(two, metric, 2)
    physicists, nested = np.einsum("prqs,rs", two, metric), np.einsum("prsq,rs", two, metric)
    undone = {
        "it counts each pair once, and must be twice as large": 2 * contracted,
        "it is twice too large": contracted / 2,
        "its indices seem to be in the physicists' order; transpose them by (0, 2, 1, 3)": physicists,
        "its indices seem to be those of <p+ q+ r s>; transpose them by (0, 3, 1, 2)": nested,
        "one of the two is its complex conjugate; one_body[p, q] must be <q+ p>": contracted.conj(),
    }
    if text := next((text for text, each in undone.items() if abs(each - wanted).max() < slack), ""):
        return text
    if other.shape == metric.shape and abs(np.sum(other * np.tensordot(two, other, 2) - metric * wanted)) < slack:
        return "one of the two seems to be among molecular orbitals (MO), and the other among the basis functions (AO)"
    return "check that both are of one state, with any frozen core"


def _check_pair(one: Array, two: Array, others: int, metric: Array, other: Array) -> None:
    """`others` counts the electrons that each one of the first index has beside it."""
    wanted, slack = others * one.T, SLOPPY * max(others, 1) * max(abs(one).max(), 1)
    if (error := abs(np.tensordot(two, metric, 2) - wanted).max()) > slack:
        cause = _mistake(two, wanted, metric, other, slack)
        raise InputError(f"two_body: does not contract to one_body, by {error:.1e}: {cause}. {ORDER}")
    if abs(two - two.transpose(1, 0, 3, 2).conj()).max() > slack:
        raise InputError(f"two_body: is not Hermitian. {ORDER}")


def checked_matrices(
    gaussians: Gaussians, orthonormal: Array, orbitals: Array | None, one_body: Any, two_body: Any
) -> tuple[Array, list[Matrices], bool]:
    """Orthonormal orbitals, the channels among those, and whether these are spins.

    Without `orbitals` the given matrices are among the Gaussians.
    """
    size = gaussians.size if orbitals is None else orbitals.shape[-1]
    metric, other = (gaussians.overlap, np.eye(size))[:: 1 if orbitals is None else -1]
    advice = "it seems to be among molecular orbitals (MO), so give those as `orbitals`"
    advice = advice if orbitals is None else "it seems to be among the basis functions (AO), so leave out `orbitals`"
    ones = _listed("one_body", one_body, size, 2, 2)
    counts, twos = _counts(ones, metric, other, advice), None
    if orbitals is None and seems_among_orbitals(np.sum(ones, 0), metric):
        raise InputError(f"one_body: its plain trace is the number of electrons; {advice}")
    if counts.sum() < 1 or (len(ones) == 1 and counts[0] % 2) or counts[-1] > counts[0]:
        raise InputError(
            f"one_body: holds {' and '.join(map(str, counts))} electrons. An open shell needs one matrix for each "
            "spin, with the fuller one first"
        )
    if two_body is not None:
        twos = _listed("two_body", two_body, size, 4, 3)
        if len(twos) != 2 * len(ones) - 1:
            raise InputError("two_body: must be by spins (up-up, up-down, down-down) exactly if one_body is")
        for k, one in enumerate(ones):
            _check_pair(one, twos[2 * k], max(counts[k] - 1, 0), metric, other)
            if abs(twos[2 * k] - twos[2 * k].transpose(2, 3, 0, 1)).max() > SLOPPY * max(abs(one).max(), 1):
                raise InputError(f"two_body: changes if its electrons are swapped. {ORDER}")
            if len(ones) == 2:
                _check_pair(one, twos[1].transpose(2, 3, 0, 1) if k else twos[1], counts[1 - k], metric, other)
    if orbitals is None:
        orbitals, turn = orthonormal, orthonormal.T @ gaussians.overlap
        ones, twos = [turned(each, turn, turn) for each in ones], twos and [turned(each, *[turn] * 4) for each in twos]
    elif orbitals.ndim == 3 and len(ones) == 1:
        raise InputError("orbitals: has a set for each spin, so one_body needs a matrix for each")
    filling = 2 // len(ones)
    shares = np.linalg.eigvalsh(ones)
    if shares.min() < -OVERFILLED or shares.max() > filling + OVERFILLED:
        raise InputError(
            f"one_body: has occupations from {shares.min():.3g} to {shares.max():.3g}, not from 0 to {filling}"
        )
    given = (ones, twos) if len(ones) == 2 else (ones[0], twos and twos[0])
    orbitals, channels = by_channel(gaussians.overlap, orbitals, *given)
    if abs(sum(each.one.trace().real for each in channels) / counts.sum() - 1) > SLOPPY:
        raise InputError("orbitals: those of the two spins must span the same space")
    return orbitals, channels, len(ones) == 2
