"""Exact time evolution of a model, whatever its wave function is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from ..errors import VkshpcError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..orbitals.densities import Motion
from ..orbitals.krylov import commutator_free_step, states_at
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..potentials.formula import evaluate_on
from ..potentials.pulses import MOST_HALVINGS, Watch
from ..potentials.walls import check_walls
from .measurement import histogram
from .model import Model

# The error of the state allowed in one frame, under a moving potential. Step doubling measures it.
FRAME_ERROR = 1e-12
# The steps in a frame, with those that fail their check.
MOST_SUBSTEPS = 4096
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
        self._watch = Watch(hamiltonian.team, model.external, model.grid)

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
        """Each step is checked against two of half its length, and is halved until it passes."""
        start, end = self.model.time[frame : frame + 2]

        def stepped(state: Array, first: float, last: float) -> Array:
            def potential(time: float) -> Array:
                return self.potential(self.external(time))

            return commutator_free_step(
                self.layout, self.product, potential, state, first, last - first, self._hermitian
            )

        done, coarse = Fraction(0), None
        for _ in range(MOST_SUBSTEPS):
            first, middle, last = (
                start + (end - start) * float(done + Fraction(k, 2 * self.substeps)) for k in range(3)
            )
            if self.substeps < 2**MOST_HALVINGS and self._watch.hides(first, last):
                self.substeps, coarse = 2 * self.substeps, None
                continue
            coarse, half = stepped(state, first, last) if coarse is None else coarse, stepped(state, first, middle)
            fine = stepped(half, middle, last)
            # The error of a fourth-order step falls sixteenfold when it is halved.
            error = np.sqrt(self.layout.dot(fine - coarse, fine - coarse) / len(state)) / 15
            if not error < (allowed := FRAME_ERROR / min(self.substeps, 8)):
                self.substeps, coarse = 2 * self.substeps, half
                continue
            state, coarse, done = fine, None, done + Fraction(1, self.substeps)
            if error < allowed / 32 and done.denominator < self.substeps:
                self.substeps //= 2
            if done == 1:
                return state
        raise VkshpcError(
            f"{self.model.external.name}: changes too abruptly after t = {start:g}; make it smoother in time, or store "
            "more frames"
        )
