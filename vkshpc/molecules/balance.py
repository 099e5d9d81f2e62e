"""The wave function's own balance, less the Kohn-Sham one, where each frame stands alone.

That is so at rest, and for one orbital a spin. That orbital is the density's root, with a phase theta whose gradient
carries the current, apart from its transverse part. Its local energy is -d theta / dt, and K gives that from the
current's time derivative. Neither v_ext nor a high derivative of the density enters, and those are what a basis gets
wrong.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import NotFollowedError
from ..parallel.backend import Array
from .fields import Fields
from .method import POOR_MATCH, MoleculeMethod, Solved
from .points import over
from .problem import Molecule, MoleculeData, Source
from .rest import resting, stated_offset


def turning(molecule: Molecule, source: Source, velocity: Array, more: Array | float = 0.0) -> Array:
    """-d theta / dt, less any potential whose gradient times the density is `more`. `velocity` is theta's gradient."""
    flux = np.asarray(source.rate.current - source.rate.density * velocity + more)
    return -source.stiffness.solve(molecule.points.moments(flux))


def _lone_orbital(molecule: Molecule, source: Source, mean_response: float) -> Fields:
    """The response potential is the difference of the local energies. That is smooth even where neither is."""
    energy, flow, local = source.energy_flow, source.flow, np.zeros((4, *source.matrix.shape))
    local[0] = source.matrix.real
    fields = source.expanded(charge=source.charge, local=local, phase=source.phase, transverse=source.transverse)
    response = turning(
        molecule, source, fields.velocity, energy.slope - over(energy.density, flow.density) * flow.slope
    )
    constant = mean_response - molecule.points.mean(molecule.points.smooth(response), flow.density)
    return fields.changed(smooth=response, constant=np.array(constant))


@dataclass(frozen=True)
class TwoBalances(MoleculeMethod):
    """`responses` are the means of the response potentials. The first frame's ionisation energies fix them."""

    name = "force-balance"

    responses: tuple[float, ...] = ()

    @classmethod
    def refusal(cls, data: MoleculeData, time: float) -> str | None:
        if not data.has_pairs:
            return "it needs a two-body density matrix"
        return None if data.at_rest or max(data.counts) == 1 else "several moving orbitals would drift from the density"

    @classmethod
    def suits(cls, data: MoleculeData) -> str | None:
        return "the trace has a wave function " + ("at rest" if data.at_rest else "with one orbital a spin")

    @classmethod
    def begin(cls, molecule: Molecule) -> tuple[TwoBalances, Sequence[Solved]]:
        data, sources = molecule.data, molecule.sources(molecule.data.first)
        if data.at_rest:
            return cls(data.first), resting(molecule, sources)
        ionisations = np.array([each.ionisation() for each in sources])
        ionisations += stated_offset(molecule, ionisations.tolist())
        energies = [np.vdot(each.energy, molecule.points.gaussians.overlap) / data.filling for each in sources]
        state = cls(data.first, tuple(-ionisations - energies))
        solved = state._solved(molecule, sources)
        if all(each.is_still for each in sources):
            # An excited state's orbital may be beyond the basis, and then its levels are too.
            with suppress(NotFollowedError):
                rests = resting(molecule, sources)
                if max(each.density_error(molecule) for each in rests) < POOR_MATCH:
                    solved = [each._replace(levels=rest.levels) for each, rest in zip(solved, rests, strict=True)]
        return state, solved

    def _solved(self, molecule: Molecule, sources: Sequence[Source]) -> list[Solved]:
        return [
            Solved(each, _lone_orbital(molecule, each, mean))
            for each, mean in zip(sources, self.responses, strict=True)
        ]

    def step(self, molecule: Molecule) -> tuple[TwoBalances, Sequence[Solved]]:
        return replace(self, frame=self.frame + 1), self._solved(molecule, molecule.sources(self.frame + 1))

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"responses": np.array(self.responses)}

    @classmethod
    def restored(cls, molecule: Molecule, numbers: dict[str, Any]) -> TwoBalances:
        return cls(int(numbers["frame"]), tuple(numbers["responses"]))
