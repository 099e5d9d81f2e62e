"""A Hamiltonian: fixed terms on a basis, and a local potential that each product is given."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from ..basis.algebra import from_complex, to_complex
from ..basis.basis import Basis
from ..basis.bloch import BlochWaves
from ..basis.box import BoxBasis
from ..basis.grid import GridBasis
from ..basis.plane_waves import PlaneWaves
from ..basis.term import Flying, RowTerm, Term
from ..parallel.backend import Array
from ..parallel.bands import SPLITTING, Bands, band_groups
from ..parallel.layout import compact_grid, padded_block
from ..parallel.shell import Linear
from ..parallel.team import Team
from ..space.banded import LONGEST_DENSE, Matrix
from ..space.grid import Grid
from ..space.space import Space
from .absorber import Absorber
from .line import Line
from .projectors import NonLocal


class Description(Protocol):
    """A term apart from its basis, and from how that is spread over ranks."""

    def on(self, basis: Basis) -> Term | RowTerm: ...


class Hamiltonian:
    """`terms` are the Hermitian ones: the basis's T, then those of the descriptions, unless they act `among_rows`."""

    def __init__(self, basis: Basis, *descriptions: Description | None) -> None:
        self.basis, self.space, self.layout, self.team = basis, basis.space, basis.space.layout, basis.space.team
        self.grid, self.descriptions = self.space.grid, [each for each in descriptions if each is not None]
        built = [each.on(basis) for each in self.descriptions]
        self._others: list[Term] = [term for term in built if not hasattr(term, "on_rows")]  # type: ignore[misc]
        self.among_rows: list[RowTerm] = [term for term in built if hasattr(term, "on_rows")]  # type: ignore[misc]
        self.non_local = next((term for term in self._others if isinstance(term, NonLocal)), None)
        self.projectors = None if self.non_local is None else self.non_local.projectors
        self.absorber: Absorber | None = None
        self._bands: dict[int, tuple[Hamiltonian, Bands]] = {}

    def absorbing(self, values: Array | None) -> Hamiltonian:
        """Give a new Hamiltonian its absorber, if there is one. `values` is this rank's block, which takes a layout."""
        self.absorber = None if values is None else Absorber(self.space, values)
        return self

    @property
    def terms(self) -> list[Term]:
        return [self.basis.kinetic, *self._others]

    @property
    def _beside_kinetic(self) -> list[Flying]:
        return [*self._others, *([self.absorber] if self.absorber else [])]

    @cached_property
    def line(self) -> Line | None:
        """The same as one matrix among the points, which it is in 1D if the basis is complete."""
        if self.space.dimension > 1 or not self.basis.complete:
            return None
        absorber = np.zeros(self.layout.shape) if self.absorber is None else self.layout.gather(self.absorber.values)
        matrix = sum((term.matrix() for term in self._others), self.basis.kinetic.matrix())
        return Line(self.basis.confined(matrix), absorber, self.kinetic_limit)

    @property
    def has_dense_line(self) -> bool:
        return self.line is not None and not self.space.banded

    @property
    def line_matrix(self) -> Matrix:
        assert self.line is not None
        return self.line.matrix

    @cached_property
    def kinetic_limit(self) -> float:
        """The largest eigenvalue of T, plus the other terms' ranges: a bound on the fastest free motion."""
        terms: list[Flying | RowTerm] = [*self._beside_kinetic, *self.among_rows]
        return self.basis.kinetic_limit + sum(term.width for term in terms)

    def _add(self, terms: Sequence[Flying], fields: Array, total: Array) -> Array:
        return reduce(lambda total, term: term.add(fields, total), terms, total)

    def __call__(self, potential: Array | None, fields: Array) -> Array:
        """The Hermitian H times fields within the basis."""
        images = self.basis.project(self._add(self._others, fields, self.basis.kinetic(fields, potential)))
        for term in self.among_rows:
            rows = self.basis.from_points(fields.reshape(-1, *self.layout.local_shape))
            images += self.basis.to_points(term.on_rows(rows)).reshape(fields.shape)
        return images

    def generator(self, potential: Array | None, orbitals: Array) -> Array:
        """i dc/dt: H c with the absorber."""
        return self.basis.project(self._add(self._beside_kinetic, orbitals, self.basis.kinetic(orbitals, potential)))

    def on_rows(self, potential: Array, rows: Array, fields: Array | None = None, more: Array | None = None) -> Array:
        """H times rows, whose `fields` may be at hand. Any `more` fields are added."""
        given = self.basis.to_points(rows) if fields is None else fields

        def add(total: Array) -> Array:
            total = self._add(self._others, given, total)
            return total if more is None else np.add(total, more, total)

        return sum((term.on_rows(rows) for term in self.among_rows), self.basis.product(potential, rows, given, add))

    def flight(self, duration: float) -> Linear:
        """exp(-i H duration) without a local potential, by a symmetric splitting of the terms, in single precision."""
        if self.line is None:
            middle, others = self.basis.flight(duration), self._beside_kinetic
        else:  # Its matrix has all Hermitian terms.
            middle, others = self._line_flight(self.line, duration), self._beside_kinetic[len(self._others) :]
        halves = [term.flight(duration / 2) for term in others]
        return partial(reduce, lambda orbitals, stage: stage(orbitals), [*reversed(halves), middle, *halves])

    def _line_flight(self, line: Line, duration: float) -> Linear:
        matrix = line.flight(0, self.basis.size, duration)[:, self.layout.block[0]]
        return lambda orbitals: from_complex(to_complex(self.layout.gather(orbitals)) @ matrix, orbitals)

    def groups(self, count: int) -> int:
        """The groups of ranks that share `count` orbitals."""
        grid = self.grid
        return band_groups(self.team.size, count, grid.shape, grid.has_stencil) if self.space.dimension > 1 else 1

    @cached_property
    def _gains_by_cubes(self) -> bool:
        """Whether a stencil's halos would be much smaller if all axes were split."""
        shape, cubes = self.layout.shape, compact_grid(self.layout.shape, self.team.size)
        gain = 1 - padded_block(shape, cubes) / padded_block(shape, self.layout.process_grid)
        return self.grid.has_stencil and gain > SPLITTING / 2

    def bands(self, count: int) -> tuple[Hamiltonian, Bands] | None:
        """The Hamiltonian over this rank's group of those that share `count` orbitals, and the way there.

        None where a single group would be no better off than all ranks are.
        """
        if count not in self._bands and ((groups := self.groups(count)) > 1 or self._gains_by_cubes):
            comm, grid = self.team.comm.Split(self.team.rank // (self.team.size // groups)), self.grid
            group = self.team.cleanup.enter_context(Team(comm, within=self.team))
            comm.Free()
            inner = hamiltonian_on(group, grid, *self.descriptions, compact=grid.has_stencil)
            bands = Bands(self.layout, inner.layout, count)
            inner.absorbing(None if self.absorber is None else bands.inward(self.absorber.values))
            self._bands[count] = inner, bands
        return self._bands.get(count)


class OrbitalBlock(NamedTuple):
    """Orbitals that share a Hamiltonian, as those of one k-point do. Their density counts `weight` times."""

    hamiltonian: Hamiltonian
    occupations: Array
    weight: float = 1.0

    @property
    def filling(self) -> Array:
        """The occupations, from the lowest level up."""
        return np.sort(self.occupations)[::-1]


def hamiltonian_on(team: Team, grid: Grid, *descriptions: Description | None, compact: bool = False) -> Hamiltonian:
    """In the basis that the grid asks for."""
    long_line = len(grid.shape) == 1 and grid.shape[0] > LONGEST_DENSE
    space = Space(team, grid, long_line and grid.has_stencil and not any(descriptions), compact)
    if grid.cutoff is not None:
        return Hamiltonian(PlaneWaves(space, grid.cutoff), *descriptions)
    return Hamiltonian(GridBasis(space) if grid.inside is None else BoxBasis(space, grid.inside), *descriptions)


def bloch_hamiltonian(space: Space, k: Array, *descriptions: Description | None) -> Hamiltonian:
    """That of a crystal at one k-point, on a space of one rank."""
    return Hamiltonian(BlochWaves(space, k), *descriptions)
