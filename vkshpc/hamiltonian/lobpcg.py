"""The lowest eigenstates by LOBPCG on all of them at once (Knyazev, SIAM J. Sci. Comput. 23, 517).

SLEPc's own applies H and the preconditioner to one vector at a time, and forms H c anew in each iteration. Inside a
search for a potential that is most of the cost. It also has only PETSc's real scalars, and these rows may be complex.
"""

from typing import NamedTuple

import numpy as np

from ..basis.algebra import in_single, squared
from ..parallel.backend import Array, logged
from ..parallel.shell import Linear
from ..parallel.team import Team

# Orthogonalising once leaves a round-off that grows with the squared size of what has cancelled. This much is harmless.
CANCELLED = 1e3


class Refined(NamedTuple):
    energies: Array
    states: Array
    converged: bool


def _orthonormal(team: Team, rows: Array, others: Array) -> Array:
    """A basis for the rows' span, outside that of the orthonormal `others`. Rows that add nothing are dropped.

    A second pass is needed only if most of some mixture of the rows has cancelled in the first.
    """
    for _ in range(2):
        shares = team.sum(rows @ others.conj().T)
        rows = rows - shares @ others if len(others) else rows
        gram = team.sum(rows @ rows.conj().T).astype(np.result_type(rows, float))
        scale = 1 / np.sqrt(gram.diagonal().real + 1e-300)
        values, vectors = team.eigh(gram * np.outer(scale, scale))
        kept = values > np.finfo(rows.dtype).eps ** 0.75
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).conj().T * scale
        rows = mixing.astype(rows.dtype) @ rows
        sizes = squared(mixing) @ (gram.diagonal().real + squared(shares).sum(1))
        if not team.max(float(sizes.max(initial=0))) > CANCELLED:
            break
    return rows


def _ritz(projected: Array, count: int) -> tuple[Array, Array, Array]:
    """The lowest levels, the mixtures that give their states and then their steps, and H among those."""
    values, vectors = np.linalg.eigh(projected)
    # The part of the new states that came from outside the old ones is the step.
    outside = vectors[count:, count:].conj().T @ vectors[count:, :count]
    steps = np.linalg.qr(outside)[0] if len(outside) else np.empty((0, 0))
    mixing = np.hstack([vectors[:, :count], vectors[:, count:] @ steps])
    return values[:count], mixing, (turned := vectors.conj().T @ mixing).conj().T * values @ turned


@logged("VksEigenstates")
def lobpcg(
    team: Team, product: Linear, precondition: Linear, guess: Array, known: Array, tolerance: float | Array, most: int
) -> Refined:
    """The lowest states orthogonal to the `known` ones, to a residual of `tolerance`, in up to `most` iterations.

    States are rows of this rank's numbers. Each may have its own tolerance. All work has the precision of the `guess`.
    """
    count, fixed = len(guess), len(known)
    # The known states, the present ones, their last steps, and new directions.
    span, images = np.empty((2, fixed + 3 * count, guess.shape[1]), guess.dtype)
    span[:fixed], new, held = known, guess, 0
    projected, energies = np.empty((0, 0), np.result_type(guess, float)), np.zeros(count)
    for _ in range(most + 1):
        team.pulse()
        new = _orthonormal(team, new, span[: fixed + held])
        if not len(new) or held + len(new) < count:
            break
        used, fresh = slice(fixed, fixed + held + len(new)), slice(fixed + held, fixed + held + len(new))
        span[fresh], images[fresh] = new, product(new)
        projected = np.pad(projected, (0, len(new)))
        projected[held:] = team.sum(images[fresh].conj() @ span[used].T)
        energies, mixing, projected = team.agreed(_ritz, projected, count)
        held, own = mixing.shape[1], slice(fixed, fixed + count)
        for rows in (span, images):
            rows[fixed : fixed + held] = mixing.T.astype(rows.dtype) @ rows[used]
        residuals = images[own] - energies[:, None].astype(span.dtype) * span[own]
        if fixed:
            residuals -= team.sum(residuals @ span[:fixed].conj().T) @ span[:fixed]
        sizes = np.sqrt(team.sum(np.einsum("jp,jp->j", residuals.conj(), residuals).real))
        if not (active := sizes > tolerance).any():
            return Refined(energies, span[own].copy(), bool(np.isfinite(sizes).all()))
        new = precondition(in_single(residuals)[active]).astype(span.dtype, copy=False)
    return Refined(energies, span[fixed : fixed + count].copy() if held else guess, False)
