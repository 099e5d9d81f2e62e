"""The lowest bands of a crystal at any k-points, which the ranks share out, and the ground state that fills them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..basis.algebra import squared
from ..basis.bloch import BlochWaves
from ..errors import InputError, SolverError
from ..hamiltonian.eigenstates import MOST_REFINEMENTS
from ..hamiltonian.hamiltonian import Hamiltonian, bloch_hamiltonian
from ..hamiltonian.lobpcg import lobpcg
from ..inversion.scales import NEGLIGIBLE, ROUGH, WEAK
from ..parallel.backend import MPI, Array, logged
from ..parallel.team import Team
from ..space.grid import Grid
from ..space.space import Space
from ..space.waves import Waves
from .crystal import Crystal
from .stars import Stars

# So many bands are kept beyond those that are wanted, since an eigensolver crawls where it must split close levels.
SPARE_BANDS = 2
# The first states come from a dense matrix among so many of the longest waves, for each band.
STARTING_WAVES = 12


class Block(NamedTuple):
    """The levels at one k-point, and their states as rows."""

    hamiltonian: Hamiltonian
    energies: Array
    rows: Array

    @property
    def basis(self) -> BlochWaves:
        return self.hamiltonian.basis  # type: ignore[return-value]

    def density(self, occupations: Array) -> Array:
        """The electrons at each point, without the images of this k-point."""
        held = np.flatnonzero(occupations)
        return np.tensordot(occupations[held], squared(self.basis.to_points(self.rows[held])), 1)


class Bands:
    """`density` is roughly that of the electrons, on the whole grid. `solo` is this rank's team of one."""

    def __init__(self, team: Team, grid: Grid, crystal: Crystal, density: Array) -> None:
        self.team, self.crystal, self.waves, self._density = team, crystal, Waves(grid), density
        self.solo = team.cleanup.enter_context(Team(MPI.COMM_SELF, within=team))
        self._space = Space(self.solo, grid)

    def own(self, count: int) -> range:
        """This rank's among so many k-points."""
        return range(self.team.rank, count, self.team.size)

    def gathered(self, values: Sequence[Array]) -> list[Array]:
        """One for each k-point, from those of each rank's own."""
        parts, ranks = self.team.collect(values), self.team.size
        return [parts[k % ranks][k // ranks] for k in range(sum(map(len, parts)))]

    def together(self) -> AbstractContextManager[None]:
        return self.team.together(lambda error: SolverError(f"the bands were not found: {error!r}"))

    def empty(self, k: Array) -> Block:
        hamiltonian = bloch_hamiltonian(self._space, k, self.crystal.projectors)
        return Block(hamiltonian, np.empty(0), np.empty((0, hamiltonian.basis.size), complex))

    def _starts(self, block: Block, potential: Array, count: int) -> Array:
        """A little of every wave is added, since the states must have every symmetry."""
        basis, size = block.basis, min(STARTING_WAVES * count, block.basis.size)
        if count > size:
            raise InputError(f"cutoff: leaves {size} plane waves, which are too few for {count} bands; check its unit")
        matrix = basis.differences(self.waves, self.waves.amplitudes(potential).ravel(), size)
        matrix += np.diag(basis.energies[:size])
        for term in block.hamiltonian.among_rows:
            matrix += term.on_rows(np.eye(size, basis.size))[:, :size].T
        rows = np.pad(eigh(matrix, subset_by_index=(0, count - 1))[1].T, ((0, 0), (0, basis.size - size)))
        noise = np.random.default_rng(0).normal(size=(count, 2 * basis.size)).view(complex) / (1 + basis.energies)
        return np.asarray(rows + WEAK * (size < basis.size) * noise / np.linalg.norm(noise, axis=1)[:, None])

    @logged("VksBands")
    def solved(self, block: Block, potential: Array, tolerances: Array) -> Block:
        """As many bands as there are bounds on their residuals, and the spare ones, from those that the block has."""
        tolerances, hamiltonian = np.pad(tolerances, (0, SPARE_BANDS), constant_values=10 * WEAK), block.hamiltonian
        rows = block.rows[: len(tolerances)]
        rows = rows if len(rows) == len(tolerances) else self._starts(block, potential, len(tolerances))
        operators = partial(hamiltonian.on_rows, potential), block.basis.preconditioner(potential, self._density)
        energies, rows, converged = lobpcg(hamiltonian.team, *operators, rows, rows[:0], tolerances, MOST_REFINEMENTS)
        if not converged:
            raise SolverError("the bands do not converge; check the pseudopotentials and v_ext")
        return Block(hamiltonian, energies, rows)

    def levels(self, points: Array, potential: Array, count: int) -> Array:
        """The lowest `count` at each of some k-points, to about the square of ROUGH."""
        with self.together():
            blocks = (self.empty(points[k]) for k in self.own(len(points)))
            found = [self.solved(each, potential, np.full(count, ROUGH)).energies[:count] for each in blocks]
        self.team.pulse()
        return np.reshape(self.gathered(found), (len(points), count))


class Ground(NamedTuple):
    """`blocks` are this rank's. The `energies` and `occupations` are those of all k-points."""

    blocks: Sequence[Block]
    energies: Sequence[Array]
    occupations: Sequence[Array]
    fermi_level: float
    density: Array  # the electrons at each point


class Filling:
    """The electrons of one spin channel. `occupations` are those of an insulator's bands, and `most` fill a level."""

    def __init__(self, bands: Bands, stars: Stars, occupations: Array, most: float) -> None:
        self.bands, self.stars, self.occupations, self.most = bands, stars, np.sort(occupations)[::-1], most
        self.smearing, self.weights = bands.crystal.smearing, bands.crystal.k.weights
        self.own = bands.own(len(self.weights))

    def shares(self, energies: Sequence[Array]) -> tuple[list[Array], float]:
        """The occupations at each k-point, and the Fermi level."""
        count = len(self.occupations)
        if not self.smearing.width:
            return [np.pad(self.occupations, (0, len(each) - count)) for each in energies], max(
                each[count - 1] for each in energies
            )
        levels, sizes = np.concatenate(energies), [*map(len, energies)]
        weights, reach = self.most * self.weights.repeat(sizes), 50 * self.smearing.width
        low, high = levels.min() - reach, levels.max() + reach
        while low < (middle := (low + high) / 2) < high:
            few = weights @ self.smearing.shares(middle - levels) < self.occupations.sum()
            low, high = (middle, high) if few else (low, middle)
        return np.split(self.most * self.smearing.shares(middle - levels), np.cumsum(sizes)[:-1]), float(middle)

    def _wanted(self, occupations: Array, tolerance: float) -> Array:
        """The residuals that leave this error in the density. One that is nearly empty may be rough."""
        count = np.flatnonzero(abs(occupations) > WEAK * NEGLIGIBLE)[-1:].sum() + 1
        return np.asarray((tolerance * self.most / (abs(occupations[:count]) + 1e-300)).clip(max=WEAK))

    def ground(self, potential: Array, tolerance: float, near: Ground | None = None) -> Ground:
        """Bands are added, and made more exact, until that is enough for the electrons that they get."""
        bands, points = self.bands, self.bands.crystal.k.points
        blocks = [bands.empty(points[k]) for k in self.own] if near is None else near.blocks
        first = np.pad(self.occupations, (0, SPARE_BANDS * bool(self.smearing.width)), constant_values=WEAK)
        wanted = [self._wanted(each, tolerance) for each in (near.occupations if near else [first] * len(points))]
        due = [True] * len(points)
        while any(due):
            with bands.together():
                pairs = zip(self.own, blocks, strict=True)
                blocks = [bands.solved(each, potential, wanted[k]) if due[k] else each for k, each in pairs]
            bands.team.pulse()
            energies = bands.gathered([each.energies for each in blocks])
            occupations, fermi_level = bands.team.agreed(self.shares, energies)
            for k, needed in enumerate(self._wanted(each, tolerance) for each in occupations):
                had = np.pad(wanted[k], (0, SPARE_BANDS), constant_values=np.inf)[: len(needed)]
                due[k] = bool((had > 10 * needed).any())
                wanted[k] = np.append(np.minimum(had, needed), wanted[k][len(needed) :]) if due[k] else wanted[k]
        held = (self.weights[k] * occupations[k] * (abs(occupations[k]) > WEAK * NEGLIGIBLE) for k in self.own)
        density = bands.team.sum(sum(map(Block.density, blocks, held), np.zeros(potential.shape)))
        return Ground(blocks, energies, occupations, fermi_level, self.stars.symmetrised(density))

    def kinetic_energy(self, ground: Ground) -> float:
        pairs = zip(self.own, ground.blocks, strict=True)
        parts = (
            self.weights[k] * ground.occupations[k] @ squared(each.rows) @ each.basis.energies for k, each in pairs
        )
        return float(self.bands.team.sum(float(sum(parts))))
