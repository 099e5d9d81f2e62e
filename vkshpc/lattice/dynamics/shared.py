"""Orbitals in the layout in which they are quickest to propagate."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from ...parallel.backend import Array
from ..lattice import Lattice
from ..orbitals.algebra import with_phase
from ..orbitals.densities import Motion, current_of, density_of, motion_and_energy
from ..terms.term import Term
from .magnus import magnus_step


class SharedOrbitals:
    """Takes and gives blocks of fields, as `lattice` has them.

    `values`, with their `occupations`, live on the lattice `inner`. They are the few orbitals of this rank's
    group where the ranks form several, and otherwise a block of each.
    """

    def __init__(self, lattice: Lattice, orbitals: Array, occupations: Array) -> None:
        self.lattice = lattice
        self._blocks: Array | None = orbitals
        self._last_motion: Motion | None = None
        #: The energy density of H's fixed terms, once a motion has found it.
        self.fixed_energy: Array | None = None
        whole = lattice.bands(len(orbitals))
        self.inner = lattice if whole is None else whole[0]
        self._bands = None if whole is None else whole[1]
        self.values = orbitals if self._bands is None else self._bands.take(orbitals)
        self.occupations = occupations if self._bands is None else occupations[self._bands.mine]

    def inward(self, *fields: Array) -> Sequence[Array]:
        """From blocks to fields on `inner`, in one exchange."""
        return fields if self._bands is None else [*self._bands.inward(np.array(fields))]

    def outward(self, sums: Array) -> Array:
        """From sums over `values` to sums over all orbitals."""
        return sums if self._bands is None else self._bands.summed(sums)

    def blocks(self) -> Array:
        if self._blocks is None:
            self._blocks = self.values if self._bands is None else self._bands.give(self.values)
        return self._blocks

    def holding(self, values: Array) -> SharedOrbitals:
        """Other orbitals that are shared in the same way, from their `values`."""
        other = copy(self)
        other.values, other._blocks, other.fixed_energy, other._last_motion = values, None, None, None
        return other

    def like(self, blocks: Array) -> SharedOrbitals:
        """Other orbitals that are shared in the same way, from their blocks."""
        return self.holding(blocks if self._bands is None else self._bands.take(blocks))

    def _after(self, step: float, mean: Array, moment: Array) -> SharedOrbitals:
        return self.holding(magnus_step(self.inner, self.values, mean, moment, step))

    def propagated(self, mean: Array, moment: Array, step: float) -> SharedOrbitals:
        return self._after(step, *self.inward(mean, moment))

    def stepped(self, mean: Array, moment: Array, step: float, potential: Array) -> tuple[SharedOrbitals, Motion]:
        """`propagated`, and the `motion` there. No rank waits for another between the two."""
        mean, moment, potential = self.inward(mean, moment, potential)
        after = self._after(step, mean, moment)
        return after, after._motion(potential)

    def turned(self, phase: Array, potential: Array) -> tuple[SharedOrbitals, Motion]:
        """The orbitals times exp(i phase), and their `motion`."""
        phase, potential = self.inward(phase, potential)
        after = self.holding(with_phase(self.values, phase))
        return after, after._motion(potential)

    def phased(self, phase: Array) -> SharedOrbitals:
        """The orbitals times exp(i phase)."""
        return self.holding(with_phase(self.values, *self.inward(phase)))

    def nudged(self, change: Array, duration: float, response: Array) -> tuple[SharedOrbitals, Motion]:
        """The same as `turned`, to first order, for a slight change of v that has acted for a short time.

        `response` is K times the change.
        """
        assert self._last_motion is not None
        (density, rate, acceleration), after = self._last_motion, self.phased(-duration * change)
        after.fixed_energy = self.fixed_energy
        after._last_motion = Motion(density, rate + duration * response, acceleration + response)
        return after, after._last_motion

    def density(self) -> Array:
        if self._last_motion is not None:
            return self._last_motion.density
        return self.outward(density_of(self.values, self.occupations))

    def current(self) -> Array:
        return self.outward(current_of(self.inner, self.values, self.occupations))

    def motion(self, potential: Array) -> Motion:
        return self._motion(*self.inward(potential))

    def _motion(self, potential: Array) -> Motion:
        hamiltonian = partial(self.inner.generator, potential)
        fields = motion_and_energy(self.inner, hamiltonian, self.values, self.occupations)
        fields[3] -= potential * fields[0]
        *motion, self.fixed_energy = self.outward(fields)
        self._last_motion = Motion(*motion)
        return self._last_motion

    def flow(self, potential: Array) -> Array:
        """n', without what an absorber takes. The last motion has found it, if there was one."""
        density, rate, _ = self._last_motion or self.motion(potential)
        return rate if self.lattice.absorber is None else rate + 2 * self.lattice.absorber.values * density

    def kinetic_energy(self) -> float:
        """T_s. If a motion has been computed, its energy density is used, which saves a product with T."""
        if self.fixed_energy is None:
            return float(self.lattice.team.sum(self._expectation(self.inner.kinetic)))
        return float(self.lattice.team.sum(self.fixed_energy.sum() - sum(map(self._expectation, self.inner.terms[1:]))))

    def _expectation(self, term: Term) -> float:
        orbitals = zip(self.values, self.occupations, strict=True)
        return float(sum(f * np.vdot(c, term.add(c, np.zeros_like(c))) for c, f in orbitals))
