"""A user's own functional: a callable that takes a `KohnShamState`, and returns v_xc."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..basis.algebra import to_complex
from ..errors import InputError
from ..parallel.backend import Array
from ..parallel.team import Team
from .protocol import Electrons, Functional, Instant


class KohnShamState:
    """What your functional is given. It returns v_xc in Hartree, shaped like `density`.

    It is called once for each time, in rising order, so it may keep a history. Numbers and arrays that it puts in the
    dictionary `memory` are there at the next call, also after a checkpoint.

    Arrays are whole on every rank, in the units of a `Result`. With spin, `spins` names the channels. The density and
    the current then have one more axis in front, and the orbitals and occupations are lists.

    For a crystal, `cell` has its vectors as rows, and the `axes` are distances along those. It has no `orbitals`.

    For a molecule in a Gaussian basis a field is a list of values, at the `points`, which are shaped `(P, 3)`. Sums
    with the `weights` are integrals. There are no `axes` then, and `hartree` takes only multiples of the densities.
    """

    def __init__(self, electrons: Electrons, instant: Instant) -> None:
        self._electrons, self._instant, self._grid = electrons, instant, electrons.space.grid
        self._gather = electrons.hamiltonian.layout.gather
        self.time, self.memory, self.spins = instant.time, instant.memory, electrons.spins
        self.axes, self.cell = self._grid.labels, None if self._grid.directions is None else self._grid.lattice
        self.occupations = self._by_spin([each.copy() for each in electrons.occupations])
        self.density: Array = self._by_spin(self._gather(instant.densities) / self._grid.unit_volume)

    def _by_spin(self, channels: Any) -> Any:
        return channels if self.spins else channels[0]

    @cached_property
    def current(self) -> Array:
        """The Kohn-Sham current, shaped `(D, *grid)`."""
        currents = self._gather(self._instant.currents()) / (self._grid.unit_volume * self._grid.unit_length)
        return np.asarray(self._by_spin(currents))

    @cached_property
    def orbitals(self) -> Any:
        """Complex, and shaped `(N, *grid)`."""
        scale = self._grid.unit_volume**-0.5
        return self._by_spin([scale * to_complex(self._gather(each)) for each in self._instant.orbitals()])

    def hartree(self, density: ArrayLike) -> Array:
        """The Hartree potential of any real field on the grid, under the run's interaction."""
        if np.shape(density) != self._grid.shape or np.iscomplexobj(density):
            raise InputError(f"hartree: takes a real field of the shape {self._grid.shape}")
        block = np.asarray(density, float)[self._electrons.hamiltonian.layout.block]
        return np.array(self._gather(self._electrons.hartree(block * self._grid.unit_volume)))


OwnFunctional = Callable[[KohnShamState], ArrayLike]


def checked_potential(
    team: Team, function: OwnFunctional, name: str, state: KohnShamState, points: tuple[int, ...]
) -> Array:
    """`points` is the shape of one field."""
    shape, found = state.density.shape, np.asarray(function(state))
    with team.together(lambda error: InputError(f"--xc: {name}: {error}")):
        if found.dtype.kind not in "fiu" or found.shape not in (shape, points):
            raise ValueError(f"returns {found.dtype} of the shape {found.shape}, not real numbers of the shape {shape}")
        if not np.isfinite(found).all():
            raise ValueError(f"returns NaN or infinity at t = {state.time:g}")
    return found


def own_functional(electrons: Electrons, function: OwnFunctional, name: str) -> Functional:
    space = electrons.space

    def potentials(instant: Instant) -> Array:
        found = checked_potential(space.team, function, name, KohnShamState(electrons, instant), space.grid.shape)
        whole = np.broadcast_to(found, (len(instant.densities), *space.grid.shape))
        return np.array(whole[(slice(None), *space.layout.block)], float)

    return potentials
