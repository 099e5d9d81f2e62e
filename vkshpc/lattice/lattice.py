"""A space with its Hamiltonian: a list of fixed terms, and a local potential that each product is given."""

from __future__ import annotations

from functools import cached_property, reduce

import numpy as np

from ..parallel.backend import Array
from ..parallel.bands import SPLITTING, Bands, band_groups
from ..parallel.layout import compact_grid, padded_block
from ..parallel.shell import Linear
from ..parallel.team import Team
from .line import Line
from .orbitals.algebra import to_complex
from .space.banded import LONGEST_DENSE, Matrix
from .space.grid import Grid
from .space.plane_waves import PlaneWaves
from .space.space import Space
from .terms.absorber import Absorber
from .terms.kinetic import Kinetic
from .terms.projectors import NonLocal
from .terms.term import Description, Flying, Term


class Lattice(Space):
    """`terms` are the Hermitian ones: T, then one for each description that is not None."""

    def __init__(self, team: Team, grid: Grid, *descriptions: Description | None, compact: bool = False) -> None:
        self.descriptions = [each for each in descriptions if each is not None]
        long_line = len(grid.shape) == 1 and grid.shape[0] > LONGEST_DENSE
        super().__init__(team, grid, long_line and grid.has_stencil and not self.descriptions, compact)
        self.kinetic = Kinetic(self)
        self.plane_waves = None if grid.cutoff is None else PlaneWaves(self, grid.cutoff)
        self.terms: list[Term] = [self.kinetic, *(each.on(self) for each in self.descriptions)]
        self.non_local = next((term for term in self.terms if isinstance(term, NonLocal)), None)
        self.projectors = None if self.non_local is None else self.non_local.projectors
        self.absorber: Absorber | None = None
        self._bands: dict[int, tuple[Lattice, Bands]] = {}

    def absorbing(self, values: Array | None) -> Lattice:
        """Give a new lattice its absorber, if there is one. `values` is this rank's block, which takes a layout."""
        self.absorber = None if values is None else Absorber(self, values)
        return self

    @property
    def all_terms(self) -> list[Flying]:
        return [*self.terms, *([self.absorber] if self.absorber else [])]

    @property
    def has_dense_line(self) -> bool:
        """Whether `line_matrix` is a dense matrix, and all of H but the local potential."""
        return self.dimension == 1 and not self.banded and self.plane_waves is None

    @cached_property
    def line_matrix(self) -> Matrix:
        """The fixed, Hermitian part of H on a 1D grid, whole."""
        return sum((term.matrix() for term in self.terms[1:]), self.kinetic.matrix())

    @cached_property
    def line(self) -> Line | None:
        """None beyond 1D, and under a cutoff."""
        if self.dimension > 1 or self.plane_waves is not None:
            return None
        absorber = np.zeros(self.grid.shape) if self.absorber is None else self.layout.gather(self.absorber.values)
        return Line(self.line_matrix, absorber, self.kinetic_limit)

    @cached_property
    def kinetic_limit(self) -> float:
        """The largest eigenvalue of T, plus the other terms' ranges: a bound on the fastest free motion."""
        return (self.grid.cutoff or self.kinetic.width) + sum(term.width for term in self.all_terms[1:])

    def within_basis(self, fields: Array) -> Array:
        """The part of them that orbitals can hold."""
        return fields if self.plane_waves is None else self.plane_waves.project(fields)

    def _on_grid(self, potential: Array | None, fields: Array) -> Array:
        product = self.kinetic(fields, potential)
        for term in self.terms[1:]:
            product = term.add(fields, product)
        return product

    def hamiltonian(self, potential: Array | None, fields: Array) -> Array:
        """The Hermitian H times real fields within the basis."""
        return self.within_basis(self._on_grid(potential, fields))

    def pack(self, fields: Array) -> Array:
        """Each of the stacked fields as a row of its numbers in the basis: at the sites, or for the plane waves."""
        return self.layout.flat(fields) if self.plane_waves is None else self.plane_waves.pack(fields)

    def unpack(self, rows: Array) -> Array:
        waves = self.plane_waves
        return rows.reshape(len(rows), *self.layout.local_shape) if waves is None else waves.unpack(rows)

    def packed_hamiltonian(self, potential: Array, rows: Array, fields: Array, more: Array | None = None) -> Array:
        """H times packed `rows`, which come with their unpacked `fields`. Any `more` fields are added."""
        if (waves := self.plane_waves) is None:
            product = self._on_grid(potential, fields)
        else:
            product = reduce(lambda total, term: term.add(fields, total), self.terms[1:], potential * fields)
        if more is not None:
            product += more
        return (
            self.pack(product)
            if waves is None
            else waves.pack(product) + waves.packed_energies.astype(rows.dtype) * rows
        )

    def generator(self, potential: Array | None, orbitals: Array) -> Array:
        """i dc/dt: H c with the absorber."""
        product = self._on_grid(potential, orbitals)
        return self.within_basis(product if self.absorber is None else self.absorber.add(orbitals, product))

    def flight(self, duration: float) -> Linear:
        """exp(-i H duration) without a local potential, by a symmetric splitting of the terms, in single precision."""
        first, *others = self.all_terms
        if self.line is not None:  # Its matrix has all Hermitian terms.
            middle, others = self._line_flight(self.line, duration), others[len(self.terms) - 1 :]
        else:
            middle = (self.plane_waves or first).flight(duration)
        halves = [term.flight(duration / 2) for term in others]
        stages = [*reversed(halves), middle, *halves]

        def fly(orbitals: Array) -> Array:
            for stage in stages:
                orbitals = stage(orbitals)
            return orbitals

        return fly

    def _line_flight(self, line: Line, duration: float) -> Linear:
        matrix = line.flight(0, self.grid.shape[0], duration)[:, self.layout.block[0]]

        def fly(orbitals: Array) -> Array:
            moved = to_complex(self.layout.gather(orbitals)) @ matrix
            orbitals[:, 0], orbitals[:, 1] = moved.real, moved.imag
            return orbitals

        return fly

    def groups(self, count: int) -> int:
        """The groups of ranks that share `count` orbitals."""
        return band_groups(self.team.size, count, self.grid.shape, self.grid.has_stencil) if self.dimension > 1 else 1

    @cached_property
    def _gains_by_cubes(self) -> bool:
        """Whether a stencil's halos would be much smaller if all axes were split."""
        shape, cubes = self.grid.shape, compact_grid(self.grid.shape, self.team.size)
        gain = 1 - padded_block(shape, cubes) / padded_block(shape, self.layout.process_grid)
        return self.grid.has_stencil and gain > SPLITTING / 2

    def bands(self, count: int) -> tuple[Lattice, Bands] | None:
        """The lattice over this rank's group of those that share `count` orbitals, and the way there.

        None where a single group would be no better off than this lattice.
        """
        if count not in self._bands and ((groups := self.groups(count)) > 1 or self._gains_by_cubes):
            comm = self.team.comm.Split(self.team.rank // (self.team.size // groups))
            group = self.team.cleanup.enter_context(Team(comm, within=self.team))
            comm.Free()
            inner = Lattice(group, self.grid, *self.descriptions, compact=self.grid.has_stencil)
            bands = Bands(self.layout, inner.layout, count)
            inner.absorbing(None if self.absorber is None else bands.inward(self.absorber.values))
            self._bands[count] = inner, bands
        return self._bands.get(count)
