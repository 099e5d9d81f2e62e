"""Propagate a result's initial orbitals under its stored potential, trusting nothing else in it.

The propagator is commutator-free Magnus with Lanczos exponentials, which the inversion does not use.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np

from ..errors import InputError, naming
from ..hamiltonian.hamiltonian import hamiltonian_on
from ..inversion.data.density import HeldFrames
from ..orbitals.krylov import commutator_free_step
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.walls import check_walls
from ..readers.checks import check_finite, check_times
from ..readers.trace import read_absorber, read_orbitals
from ..space.polynomials import SPLINE_REACH
from ..storage.block_reader import FrameReader, Reader
from ..storage.hdf5 import Origin, attribute, dataset, vector
from ..storage.molecule import read_projectors
from ..storage.schema import RESULT, channel_prefixes, check_format, holds_crystal, read_grid
from ..storage.wave_functions import holds_gaussians

# A thinned result is replayed in steps no longer than this over the largest kinetic energy.
LONGEST_PHASE = 3.0


class StoredRun:
    """A result, open for replay on all ranks."""

    def __init__(self, team: Team, origin: Origin) -> None:
        self.reader = team.cleanup.enter_context(Reader(team, origin))
        self.name, data = self.reader.name, self.reader.data
        with naming(self.name), self.reader.reading("its header"):
            check_format(data, RESULT)
            if holds_gaussians(data) or holds_crystal(data):
                kind = "a crystal" if holds_crystal(data) else "a molecule in a Gaussian basis"
                raise InputError(f"is of {kind}, and this command needs a density on a plain grid")
            grid, self.prefixes = read_grid(data), channel_prefixes(data)
            projectors = read_projectors(data, grid)
            self.times = {prefix: vector(data, f"{prefix}time") for prefix in self.prefixes}
            self.occupations = {prefix: vector(data, f"{prefix}initial/occupations") for prefix in self.prefixes}
            for prefix, times in self.times.items():
                check_times(times)
                dataset(data, f"{prefix}v_ks", (len(times), *grid.shape))
                dataset(data, f"{prefix}initial/orbitals", (len(self.occupations[prefix]), *grid.shape), kinds="cf")
        self.hamiltonian = hamiltonian_on(team, grid, projectors)
        self.space = self.hamiltonian.space
        read_absorber(self.reader, self.hamiltonian)
        self._fields: dict[str, Array | FrameReader] = {}

    def channel(self, spin: str | None) -> str:
        prefix = f"{spin}/" if spin else ""
        if prefix not in self.prefixes:
            choices = " or ".join(prefix.rstrip("/") for prefix in self.prefixes)
            raise InputError(
                f"{self.name}: " + (f"choose a spin channel: {choices}" if choices else "has no spin channels")
            )
        return prefix

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What the inversion was asked for; empty for a result from another program."""
        try:
            stored = json.loads(attribute(self.reader.data, "settings", "{}"))
            return {name: stored[name] for name in ("scheme", "store_every")} | {
                "tolerance": float(stored["tolerance"]),
                "fields": stored.get("fields"),
            }
        except (KeyError, TypeError, ValueError):
            return {}

    def diagnostic(self, prefix: str, name: str) -> Array | None:
        if (path := f"{prefix}diagnostics/{name}") not in self.reader.data:
            return None
        with naming(self.name), self.reader.reading(f"dataset '{path}'"):
            return np.array(dataset(self.reader.data, path, self.times[prefix].shape)[...])

    def field(self, prefix: str, name: str, step: int) -> Array | None:
        """This rank's block at one stored time. A static v_ext is the same at all, and for both spins."""
        data, layout = self.reader.data, self.hamiltonian.layout
        if (path := prefix + name if prefix + name in data else name) not in data:
            return None
        if path not in self._fields:
            with naming(self.name):
                shapes = layout.shape, (len(self.times[prefix]), *layout.shape)
                static = dataset(data, path, *shapes, kinds="fiub").shape == layout.shape
            self._fields[path] = self.reader.block(path, layout) if static else FrameReader(self.reader, path, layout)
        held = self._fields[path]
        return held[step] if isinstance(held, FrameReader) else held

    def replay(self, prefix: str, name: str = "v_ks") -> Iterator[tuple[float, Array, Array]]:
        """The time, the orbitals and the potential at each stored time, under the potential of this name."""
        from scipy.interpolate import CubicSpline

        hamiltonian, times = self.hamiltonian, self.times[prefix]

        def checked(index: int) -> Array:
            values = self.field(prefix, name, index)
            assert values is not None
            check_finite(hamiltonian.space, f"{self.name}: {prefix}{name}", values, f"t = {times[index]:g}, ")
            check_walls(hamiltonian.space, f"{self.name}: {prefix}{name}", values, times[-1] - times[0])
            return values[None]

        window = HeldFrames(checked, 2 * SPLINE_REACH, (1, *hamiltonian.layout.local_shape))
        orbitals = read_orbitals(self.reader, hamiltonian.basis, prefix)
        assert orbitals is not None
        check_finite(hamiltonian.space, f"{self.name}: {prefix}initial/orbitals", orbitals)
        orbitals = hamiltonian.basis.project(orbitals)
        yield times[0], orbitals, window[0][0]
        hermitian = hamiltonian.absorber is None
        advance = partial(commutator_free_step, hamiltonian.layout, hamiltonian.generator, hermitian=hermitian)
        for k in range(1, len(times)):
            first = max(0, k - SPLINE_REACH)
            near = times[first : k + SPLINE_REACH]
            weights = CubicSpline(near, np.eye(len(near)))

            def potential(time: float, first: int = first, weights: CubicSpline = weights) -> Array:
                return window.combine(first, weights(time)[None, :, None])[0]

            count = ceil((times[k] - times[k - 1]) * hamiltonian.kinetic_limit / LONGEST_PHASE)
            starts, step = np.linspace(times[k - 1], times[k], count, endpoint=False, retstep=True)
            for start in starts:
                orbitals = advance(potential, orbitals, start, step)
            yield times[k], orbitals, window[k][0]
