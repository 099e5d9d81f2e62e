"""The spectrum of K, raw and Jacobi-scaled (M^1/2 K M^1/2, with M = 1 / |K_mm|), from SLEPc."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import SolverError, VkshpcError
from ..parallel.backend import Array, SLEPc, logged
from ..parallel.eigensolver import all_eigenpairs, eigensolver, explicit, precondition, solved
from ..parallel.scramble import random_field
from ..parallel.shell import Linear, Shell, temporaries
from ..parallel.vectors import Field
from ..response.balance import BalanceOperator

# Up to this many points above the cut SLEPc finds every eigenvalue, and the inertia is exact.
COMPLETE_SIZE = 1500
# Beyond that, wrong-sign modes are counted up to this number.
MOST_WRONG_SIGN = 48
PAPER_CUT = 1e-15
NULL = 1e-13


@dataclass(frozen=True)
class Eigenvalues:
    """Without the constant mode and the sites that were cut. `modes` belong to `nearest`."""

    nearest: Array
    modes: Array
    lowest: float
    highest: float
    positive: int
    null: int
    counted_all: bool


class ScaledOperator:
    """S K S on the sites above the cut, for a diagonal S.

    The constant mode and the cut sites are moved to `parked`, an eigenvalue where they are in no
    solver's way.
    """

    def __init__(self, operator: BalanceOperator, active: Array, scale: Array) -> None:
        self.layout, self.active, self.scale = operator.hamiltonian.layout, active, scale * active
        self._operator = operator
        null = active / scale
        self._null = null / np.sqrt(self.layout.dot(null, null))
        self.diagonal = operator.diagonal * self.scale**2
        self.size = int(self.layout.total(active)) - 1

    def restrict(self, field: Array) -> Array:
        return self.active * field - self._null * self.layout.dot(self._null, field)

    def parking(self, parked: float) -> Linear:
        def product(field: Array) -> Array:
            kept = self.restrict(field)
            return self.restrict(self.scale * self._operator(self.scale * kept)) + parked * (field - kept)

        return product


def _complete(operator: ScaledOperator, count: int) -> Eigenvalues:
    unit = operator.layout.peak(abs(operator.diagonal))
    # The spectrum is bounded by a few times the diagonal, except near a zero of K_mm.
    parked = -2 * max(abs(_extreme(operator, SLEPc.EPS.Which.SMALLEST_REAL)), unit)
    layout = operator.layout
    numbers = layout.places
    sites = np.sort(np.concatenate(layout.team.collect(numbers[operator.active > 0])))
    matrix = explicit(layout, operator.parking(parked), sites)

    def nearest() -> tuple[Array, Array, Array]:
        values, vectors = all_eigenpairs(matrix)
        order = np.argsort(abs(values[:-1]))[:count]
        return values[:-1], order, vectors[order]

    values, order, vectors = layout.team.on_root(nearest, lambda error: SolverError(f"SLEPc failed: {error!r}"))
    modes = vectors[:, np.searchsorted(sites, numbers).clip(max=len(sites) - 1)] * operator.active
    null = abs(values) < NULL * unit
    return Eigenvalues(
        values[order], modes, values[-1], values[0], int((values[~null] > 0).sum()), int(null.sum()), True
    )


def _extreme(operator: ScaledOperator, which: Any) -> float:
    with temporaries() as keep:
        solver = eigensolver(operator.layout, operator.parking(0.0), which, 1, keep)
        solver.setTolerances(1e-7, 2000)
        return float(solved(operator.layout, solver, 1)[0][0])


def _from_the_top(
    operator: ScaledOperator, product: Linear, count: int, found: Array, seed: int
) -> tuple[Array, Array]:
    """The largest eigenvalues that are left when the modes `found` are deflated."""
    layout = operator.layout
    with temporaries() as keep:
        solver = eigensolver(operator.layout, product, SLEPc.EPS.Which.LARGEST_REAL, count, keep)
        solver.setDimensions(count, count + 30)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setTolerances(1e-9, 2000)
        solver.setInitialSpace([keep(Field(layout)).assign(operator.restrict(random_field(layout, seed)))])
        if len(found):
            solver.setDeflationSpace([keep(Field(layout)).assign(mode) for mode in found])
        return solved(operator.layout, solver, count)


def _partial(operator: ScaledOperator, count: int) -> Eigenvalues:
    """Walk down from the top, through the wrong-sign modes, to those just below zero.

    One Krylov space holds only one mode of a degenerate level, so the search is repeated on the
    rest until it finds nothing nearer to zero.
    """
    layout, product = operator.layout, operator.parking(-1.0)
    values: Array = np.empty(0)
    modes: Array = np.empty((0, *layout.local_shape))
    while (values > NULL).sum() < MOST_WRONG_SIGN:
        enough = (values <= NULL).sum() >= count
        more, more_modes = _from_the_top(operator, product, 1 if enough else count + 2, modes, len(values))
        if enough and more[0] <= -np.sort(abs(values))[count - 1] + 1e-9:
            break
        values, modes = np.append(values, more), np.concatenate([modes, more_modes])
    positive, highest = int((values > NULL).sum()), float(values.max())
    if positive >= MOST_WRONG_SIGN:
        values, modes = _folded(operator, product, count)
    order = np.argsort(abs(values))[:count]
    lowest = _extreme(operator, SLEPc.EPS.Which.SMALLEST_REAL)
    return Eigenvalues(values[order], modes[order], lowest, highest, positive, int((abs(values) < NULL).sum()), False)


def _folded(operator: ScaledOperator, product: Linear, count: int) -> tuple[Array, Array]:
    """The eigenvalues nearest zero when they lie deep inside the spectrum. Their modes are the highest of -K^2."""
    layout = operator.layout
    _, modes = _from_the_top(operator, lambda field: -product(product(field)), count + 2, np.empty(0), 0)
    projected = layout.team.sum(layout.flat(modes) @ layout.flat(np.array([product(mode) for mode in modes])).T)
    values, mixing = layout.team.eigh(projected)
    return values, np.tensordot(mixing.T, modes, 1)


def _raw_nearest(scaled: ScaledOperator, count: int) -> Array:
    """The raw eigenvalues nearest zero of a K without wrong-sign modes; empty if LOBPCG does not converge.

    They are as small as the density at the cut, and would drown in the round-off of K itself. But
    K x = e x is M y = (1 / e) A y for the scaled operator A, whose largest 1 / e are well posed.
    """
    layout, product = scaled.layout, scaled.parking(-1.0)
    unit = layout.peak(scaled.scale) ** 2

    def weighted(field: Array) -> Array:
        potential = scaled.scale * field
        return -scaled.scale / unit * (potential - layout.total(potential) / (scaled.size + 1))

    with temporaries() as keep:
        solver = eigensolver(layout, weighted, SLEPc.EPS.Which.SMALLEST_REAL, count, keep)
        solver.setOperators(keep(solver.getOperators()[0]), keep(Shell(layout, lambda field: -product(field)).matrix()))
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setType("lobpcg")
        precondition(solver, Shell(layout, lambda field: field), keep)
        solver.setTolerances(1e-3, 300)
        try:
            values, _ = solved(layout, solver, count)
        except SolverError:
            return np.empty(0)
    return 1 / (unit * np.sort(values))


@logged("VksSpectrum")
def eigenvalues_of(
    operator: BalanceOperator, count: int, cut: float
) -> tuple[Eigenvalues, Eigenvalues, ScaledOperator]:
    """The scaled spectrum, the raw one, and the scaled operator.

    Sites with |K_mm| below `cut` times its peak are left out.
    """
    layout, size = operator.hamiltonian.layout, abs(operator.diagonal)
    active = 1.0 * (size > cut * layout.peak(size))
    scaled = ScaledOperator(operator, active, 1 / np.sqrt(np.where(active, size, 1.0)))
    raw = ScaledOperator(operator, active, np.ones_like(size))
    if scaled.size < 1:
        raise VkshpcError("K has no modes above the cut")
    count = min(count, scaled.size)
    if scaled.size < COMPLETE_SIZE or scaled.size < 4 * count + 2 * MOST_WRONG_SIGN + 40:
        return _complete(scaled, count), _complete(raw, count), scaled
    found = _partial(scaled, count)
    nearest: Array
    # Scaling keeps the signs (Sylvester), so without wrong-sign modes the top is the one nearest zero.
    if found.positive or found.null:
        nearest, highest = np.empty(0), _extreme(raw, SLEPc.EPS.Which.LARGEST_REAL) if found.positive else np.nan
    else:
        nearest = _raw_nearest(scaled, count)
        highest = nearest[0] if len(nearest) else np.nan
    lowest = _extreme(raw, SLEPc.EPS.Which.SMALLEST_REAL)
    return found, Eigenvalues(nearest, np.empty(0), lowest, highest, found.positive, found.null, False), scaled
