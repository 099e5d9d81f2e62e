"""Exact time evolution of a model, whatever its wave function is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..errors import VkshpcError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..orbitals.densities import Motion
from ..orbitals.krylov import commutator_free_step, states_at
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..potentials.formula import evaluate_on
from ..potentials.walls import check_walls
from .measurement import histogram
from .model import Model

# The error of the state allowed in one frame, under a moving potential. Step doubling measures it.
FRAME_ERROR = 1e-12
CHECK_EVERY = 8
MOST_SUBSTEPS = 1024
# A long Krylov basis serves many frames of a static potential, if it fits in this many bytes a rank.
BASIS_BYTES = 4e8


@dataclass
class FirstState:
    """A model's first state, and what the trace says of it."""

    state: Array
    orbitals: Array | None
    energy: float
    natural_occupations: Array | None = None
    warnings: list[str] = field(default_factory=list)


def basis_size(state_bytes: float) -> int:
    return int(np.clip(BASIS_BYTES // state_bytes, 12, 72))


class System(ABC):
    """`hamiltonian` is that of one electron, and `layout` that of the wave function."""

    def __init__(self, model: Model, hamiltonian: Hamiltonian, layout: Layout) -> None:
        self.model, self.hamiltonian, self.space, self.layout = model, hamiltonian, hamiltonian.space, layout
        self.substeps, self._hermitian = 1, hamiltonian.absorber is None

    @abstractmethod
    def start(self) -> FirstState: ...

    @abstractmethod
    def potential(self, one_body: Array) -> Array:
        """The potential that acts on the wave function."""

    @abstractmethod
    def product(self, potential: Array, state: Array) -> Array: ...

    @abstractmethod
    def motion(self, state: Array, potential: Array) -> Motion:
        """The exact n, n' and n'', on the grid of one electron."""

    def free_potential(self, one_body: Array) -> Array:
        """What `potential` would be without the interaction."""
        return self.potential(one_body)

    @property
    def positions(self) -> int:
        """The electron positions in a measured frame."""
        return self.model.shots

    def measured(self, state: Array, density: Array, seed: list[int]) -> Array:
        return histogram(self.hamiltonian.layout, density, self.model.shots, seed)

    def external(self, time: float) -> Array:
        potential, times = evaluate_on(self.space, self.model.external, time), self.model.time
        check_walls(self.space, self.model.external.name, potential, times[-1] - times[0])
        return potential

    def frames(self, state: Array, first: int) -> Iterator[tuple[Array, Motion]]:
        """The state and its density at each frame after `first`, which holds `state`."""
        times = self.model.time
        if self.model.external.moves:
            for frame in range(first, len(times) - 1):
                state = self._driven(state, frame)
                yield state, self.motion(state, self.potential(self.external(times[frame + 1])))
        elif first + 1 < len(times):
            potential = self.potential(self.external(times[0]))
            size = basis_size(16 * len(state) * self.layout.largest_block)
            later = times[first + 1 :] - times[first]
            for moved in states_at(
                self.layout, lambda c: self.product(potential, c), state, later, size, self._hermitian
            ):
                yield moved, self.motion(moved, potential)

    def _driven(self, state: Array, frame: int) -> Array:
        start, end = self.model.time[frame : frame + 2]

        def potential(time: float) -> Array:
            return self.potential(self.external(time))

        def stepped(count: int) -> Array:
            moved, step = state, (end - start) / count
            for k in range(count):
                moved = commutator_free_step(
                    self.layout, self.product, potential, moved, start + k * step, step, self._hermitian
                )
            return moved

        coarse = stepped(self.substeps)
        while frame % CHECK_EVERY == 0:
            fine = stepped(2 * self.substeps)
            error = np.sqrt(self.layout.dot(fine - coarse, fine - coarse) / len(state))
            if error < FRAME_ERROR * max(1.0, self.substeps / 8):
                self.substeps = max(1, self.substeps // 2) if error < FRAME_ERROR / 40 else self.substeps
                return fine
            if self.substeps >= MOST_SUBSTEPS:
                raise VkshpcError(
                    f"{self.model.external.name}: changes too abruptly after t = {start:g}; "
                    "make it smooth in time, or let it jump exactly on a frame"
                )
            coarse, self.substeps = fine, 2 * self.substeps
        return coarse
