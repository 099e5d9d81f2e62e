"""The density to be followed, at any time, from a sliding window of frames."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from ...hamiltonian.hamiltonian import Hamiltonian
from ...orbitals.densities import Motion
from ...parallel.backend import Array, logged
from ...parallel.layout import Layout
from ...space.polynomials import combine
from ..scales import NEGLIGIBLE, SIGMAS
from .noise import Noise
from .quality import Quality
from .stencil import Stencil, hermite_stencil


class FramesNeeded(Exception):
    """A step must look beyond the frames that a stream has so far."""


class Frames(Protocol):
    """One spin channel of a trace. `orders` lists the time derivatives that it holds, from 0."""

    time: Array
    orders: tuple[int, ...]
    occupations: Array
    static_external: Array | None
    moving_external: bool
    final: bool  # whether no more frames will come

    def frame(self, index: int) -> Array:
        """This rank's block of n and its derivatives, in electrons a site: (orders, *block)."""

    def total(self, index: int) -> float:
        """The electrons in a frame."""

    def renormalised(self, index: int) -> float:
        """The share of the electrons that a frame had lost before it was scaled."""

    def external(self, index: int) -> Array:
        """This rank's block of a time-dependent v_ext."""

    def basis_error(self) -> Array | None:
        """This rank's block of the error that the source's basis leaves in the potential, if that is known."""

    def ion_error(self) -> Array | None:
        """This rank's block of what v_ext would gain if its ions were built from waves, if they were sampled."""


def normalised(layout: Layout, frame: Array, electrons: float) -> Array:
    """Scale n to the electron count, and take the change of that count out of its derivatives."""
    totals = layout.total(frame)
    shares = (totals / totals[0]).reshape(-1, *[1] * (frame.ndim - 1))
    scaled = frame - shares * frame[0]
    scaled[0] = frame[0]
    if len(frame) == 3:
        scaled[2] -= 2 * shares[1] * scaled[1]
    return scaled * (electrons / totals[0])


class HeldFrames:
    """Holds the frames that were last asked for in one array, so that a weighted sum of them is one matrix product."""

    def __init__(self, read: Callable[[int], Array], size: int, shape: tuple[int, ...]) -> None:
        self._read, self._ring, self._held = read, np.zeros((size, *shape)), [-1] * size

    def __getitem__(self, index: int) -> Array:
        slot = index % len(self._ring)
        if self._held[slot] != index:
            self._ring[slot], self._held[slot] = self._read(index), index
        return self._ring[slot]

    def combine(self, first: int, weights: Array) -> Array:
        """Weights (sums, frames, stack) on the frames from `first` on, each a stack of fields."""
        size, stack, *block = self._ring.shape
        spread = np.zeros((len(weights), size, stack))
        for offset in range(weights.shape[1]):
            self[first + offset]
            spread[:, (first + offset) % size] = weights[:, offset]
        return combine(spread.reshape(len(weights), -1), self._ring.reshape(size * stack, *block))


class Interpolated:
    """An exact field between its frames, by the polynomial through the eight nearest."""

    def __init__(self, read: Callable[[int], Array], shape: tuple[int, ...]) -> None:
        self._stencil = Stencil(4, 7)
        self._held = HeldFrames(lambda frame: read(frame)[None], 2 * self._stencil.half_width, (1, *shape))

    def __call__(self, times: Array, time: float) -> Array:
        if (frame := int(np.searchsorted(times, time))) < len(times) and times[frame] == time:
            return np.array(self._held[frame][0])
        first, fit = self._stencil.weights(times, time)
        return self._held.combine(first, fit[:1, :, None])[0]


class Target:
    """n, n' and n'' as the trace gives them, or derived and smoothed as its quality requires."""

    def __init__(self, hamiltonian: Hamiltonian, frames: Frames, quality: Quality) -> None:
        layout = hamiltonian.layout
        self._layout, self.frames, self.quality = layout, frames, quality
        self.occupations, self.electrons = frames.occupations, float(frames.occupations.sum())
        self.orders = tuple(order for order in frames.orders if order not in quality.disagreeing)
        self.complete = len(self.orders) == 3 and not quality.noise
        # Hermite interpolation draws n'' from differences of n, which amplifies round-off. It is
        # kept for frames that are too few or too far apart for separate fits of n, n' and n''.
        self._hermite = self.complete and (len(frames.time) < 8 or quality.doubt > 1e-6)
        self._stencil = Stencil(4, 7) if self.complete else quality.stencil
        self.look_ahead = 2 * self._stencil.half_width

        self._absorbs = hamiltonian.absorber is not None

        def read(index: int) -> Array:
            frame = frames.frame(index)[[order in self.orders for order in frames.orders]]
            scale = self.electrons / frames.total(0)
            return frame * scale if self._absorbs else normalised(layout, frame, self.electrons)

        self._densities = HeldFrames(read, self.look_ahead, (len(self.orders), *layout.local_shape))
        self._externals = Interpolated(frames.external, layout.local_shape)
        self._no_external = np.zeros(layout.local_shape)
        # A step, its checks and its record all ask for the same time. A stream's answer may change with its frames.
        self._readings = lru_cache(2)(self._reading)

    def still(self, tolerance: float) -> bool:
        """Whether it is a single frame at rest: its derivatives are within this share of the density."""
        if len(self.frames.time) > 1:
            return False
        density, *derivatives = self._layout.total(abs(self._densities[0]))
        return bool(sum(derivatives) <= tolerance * density)

    def frame_at(self, time: float) -> int | None:
        index = int(np.searchsorted(self.frames.time, time))
        return index if index < len(self.frames.time) and self.frames.time[index] == time else None

    def usable_times(self, time: float) -> Array:
        """The frames from which `time` may be interpolated. Times before a jump in the density use no later ones."""
        times, jump = self.frames.time, self.quality.jump
        return times[:jump] if jump is not None and time <= times[jump - 1] else times

    @property
    def known_until(self) -> float:
        """More frames would change nothing up to this time."""
        times = self.frames.time
        return np.inf if self.frames.final else float(times[max(len(times) - 1 - self._stencil.half_width, 0)])

    def loss(self, time: float) -> float:
        """The share of the electrons that are missing without an absorber, at the first frame from this time on."""
        if self._absorbs:
            return 0.0
        loss = 1 - self.frames.total(int(np.searchsorted(self.frames.time, time))) / self.frames.total(0)
        return loss if loss > max(NEGLIGIBLE, SIGMAS * self.quality.rounding) else 0.0

    def missing(self, time: float) -> float:
        """The same as `loss`, but including electrons whose loss the import has hidden by renormalising."""
        return max(self.loss(time), self.frames.renormalised(int(np.searchsorted(self.frames.time, time))))

    def given(self, frame: int) -> Array:
        """The density of a frame, unsmoothed."""
        return self._densities[frame][0]

    def _fit(self, time: float, second_reading: bool = False) -> tuple[int, Array]:
        """The first frame used, and weights (3, frames, orders) for n, n' and n''."""
        times = self.usable_times(time)
        stencil = self._stencil.rival(len(times)) if second_reading else self._stencil
        orders, (first, fit) = self.orders, stencil.weights(times, time)
        weights = np.zeros((3, fit.shape[1], len(orders)))
        for order in range(3):
            source = max(k for k, held in enumerate(orders) if held <= order)
            weights[order, :, source] = fit[order - orders[source]]
        return first, weights

    def noise(self, time: float, density: Array, smoothed: bool = True) -> Noise:
        """The noise of what `at` returns. Without `smoothed`, it is that of a frame as it is given."""
        gains = np.sqrt((self._fit(time)[1] ** 2).sum((1, 2))) if self.quality.noise and smoothed else np.ones(3)
        return Noise(self._layout, self.quality, density, gains)

    def at(self, time: float, second_reading: bool = False) -> Motion:
        """n, n' and n'' at a time. The arrays are shared, and must not be changed.

        A `second_reading` uses a polynomial of another degree. It differs from the first by about that one's error.
        """
        return self._readings(time, second_reading and not self.complete, len(self.frames.time))

    @logged("VksTarget")
    def _reading(self, time: float, second_reading: bool, frames: int) -> Motion:
        frame = self.frame_at(time)
        if self.complete and frame is not None:
            values = self._densities[frame].copy()
        elif self._hermite:
            values = self._densities.combine(*hermite_stencil(self.usable_times(time), time))
        else:
            values = self._densities.combine(*self._fit(time, second_reading))
        return Motion(np.maximum(values[0], 0), values[1], values[2])

    @cached_property
    def first_external(self) -> Array:
        return self.external(self.frames.time[0])

    def external(self, time: float) -> Array:
        """v_ext, or zero where the trace does not give it."""
        if not self.frames.moving_external:
            return self._no_external if self.frames.static_external is None else self.frames.static_external
        return self._externals(self.frames.time, time)
