"""One block of orbitals, in PETSc vectors, in the layout in which they are quickest to propagate."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from ..basis.algebra import with_phase
from ..basis.term import Term
from ..hamiltonian.hamiltonian import Hamiltonian
from ..kernels.exponential import LAST_TERM
from ..orbitals.densities import Motion, current_of, density_of, motion_and_energy
from ..parallel.backend import Array
from ..parallel.bands import Bands
from .magnus import magnus_step


class Orbitals:
    """It takes and gives fields as `hamiltonian` lays them out, and never changes.

    `values`, with their `occupations`, belong to the Hamiltonian `inner`. They are the few orbitals of this rank's
    group where the ranks form several, and otherwise a part of each.
    """

    def __init__(self, hamiltonian: Hamiltonian, orbitals: Array, occupations: Array) -> None:
        self.hamiltonian, self.all_occupations = hamiltonian, occupations
        grouped: tuple[Hamiltonian, Bands | None] = hamiltonian.bands(len(orbitals)) or (hamiltonian, None)
        self.inner, self._bands = grouped
        self.occupations = occupations if self._bands is None else occupations[self._bands.mine]
        self._hold(self._grouped(orbitals))

    def _hold(self, values: Array) -> None:
        self.values = values
        self._ungrouped: Array | None = None
        self._last_motion: Motion | None = None
        #: The energy density of H's fixed terms, once a motion has found it.
        self.fixed_energy: Array | None = None

    def storage(self) -> Array:
        """Room for other `values`."""
        return self.inner.space.vectors.lend(len(self.occupations))

    def _grouped(self, orbitals: Array) -> Array:
        return (np.positive if self._bands is None else self._bands.take)(orbitals, self.storage())

    def inward(self, *fields: Array) -> Sequence[Array]:
        """To the layout of `inner`, in one exchange."""
        return fields if self._bands is None else [*self._bands.inward(np.array(fields))]

    def outward(self, sums: Array) -> Array:
        """From sums over `values` to sums over all orbitals."""
        return sums if self._bands is None else self._bands.summed(sums)

    def ungrouped(self) -> Array:
        """This rank's part of all orbitals."""
        if self._ungrouped is None:
            self._ungrouped = self.values if self._bands is None else self._bands.give(self.values)
        return self._ungrouped

    def holding(self, values: Array) -> Orbitals:
        """Other orbitals that are shared in the same way, from their `values`."""
        (other := copy(self))._hold(values)
        return other

    def within_group(self, values: Array) -> Orbitals:
        """The same, for work that takes and gives fields as `inner` lays them out."""
        other = self.holding(values)
        other.hamiltonian, other.all_occupations, other._bands = self.inner, self.occupations, None
        return other

    def like(self, ungrouped: Array) -> Orbitals:
        return self.holding(self._grouped(ungrouped))

    def _after(self, step: float, mean: Array, moment: Array, last: float = LAST_TERM) -> Orbitals:
        return self.holding(magnus_step(self.inner, self.values, mean, moment, step, self.storage(), last))

    def propagated(self, mean: Array, moment: Array, step: float, last: float = LAST_TERM) -> Orbitals:
        """`last` is as for `magnus_step`."""
        mean, moment = self.inward(mean, moment)
        return self._after(step, mean, moment, last)

    def stepped(self, mean: Array, moment: Array, step: float, potential: Array) -> tuple[Orbitals, Motion]:
        """`propagated`, and the `motion` there. No rank waits for another between the two."""
        mean, moment, potential = self.inward(mean, moment, potential)
        after = self._after(step, mean, moment)
        return after, after._motion(potential)

    def turned(self, phase: Array, potential: Array) -> tuple[Orbitals, Motion]:
        """The orbitals times exp(i phase), and their `motion`."""
        phase, potential = self.inward(phase, potential)
        after = self.holding(with_phase(self.values, phase, self.storage()))
        return after, after._motion(potential)

    def phased(self, phase: Array) -> Orbitals:
        """The orbitals times exp(i phase)."""
        return self.holding(with_phase(self.values, self.inward(phase)[0], self.storage()))

    def nudged(self, change: Array, duration: float, response: Array) -> tuple[Orbitals, Motion]:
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
        return self.outward(current_of(self.inner.space, self.values, self.occupations))

    def motion(self, potential: Array) -> Motion:
        return self._motion(*self.inward(potential))

    def _motion(self, potential: Array) -> Motion:
        product = partial(self.inner.generator, potential)
        fields = motion_and_energy(self.inner.layout, product, self.values, self.occupations)
        fields[3] -= potential * fields[0]
        *motion, self.fixed_energy = self.outward(fields)
        self._last_motion = Motion(*motion)
        return self._last_motion

    def flow(self, potential: Array) -> Array:
        """n', without what an absorber takes. The last motion has found it, if there was one."""
        density, rate, _ = self._last_motion or self.motion(potential)
        return rate if self.hamiltonian.absorber is None else rate + 2 * self.hamiltonian.absorber.values * density

    def kinetic_energy(self) -> float:
        """T_s. If a motion has been computed, its energy density is used, which saves a product with T."""
        if self.fixed_energy is None:
            return float(self.hamiltonian.team.sum(self._expectation(self.inner.basis.kinetic)))
        others = sum(map(self._expectation, self.inner.terms[1:]))
        return float(self.hamiltonian.team.sum(self.fixed_energy.sum() - others))

    def _expectation(self, term: Term) -> float:
        orbitals = zip(self.values, self.occupations, strict=True)
        return float(sum(f * np.vdot(c, term.add(c, np.zeros_like(c))) for c, f in orbitals))
