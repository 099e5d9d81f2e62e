"""The error bars of a run, step by step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...lattice.space.grid import KINETIC_FORMS
from ...parallel.backend import Array, logged
from ..data.noise import FAINTEST
from ..static.ground_state import GroundState
from ..stepping.stepper import State, Step, Stepper
from ..stepping.still import StillScheme
from .bars import MARGIN, RESOLVED_ERROR, ROUND_OFF, Envelope
from .kinetic import change_under
from .still import static_evidence
from .twin import Twin

# A sample passes through zero in time as well, so a bar falls by no more than this factor in a usual step.
FADING = 0.95
# From this size of its sharpest part, in Hartree, a 1D twin has met a near-node that force balance cannot pass.
STUCK = 0.3
# Several orbitals can differ from the run's and have its density. Such a difference does not heal, and
# leaves the potential off by up to this many Hartree times the orbitals' distance.
HARTREES = 3.0
# Long windows average the noise that the twin follows, and leave about this share of it.
AVERAGED = 0.1


def _ground_of(stepper: Stepper) -> GroundState | None:
    """That of a static inversion."""
    return stepper.ground if isinstance(stepper, StillScheme) else None


class Watch:
    def __init__(self, stepper: Stepper) -> None:
        self._run, self._twin = stepper, Twin(stepper)
        self._envelope = Envelope(stepper.lattice, stepper.target.quality)
        self._memory, self._average = np.zeros((2, *stepper.lattice.layout.local_shape))
        self._averaged = 0.0  # the number of steps in the average
        self._lasting = 0.0  # the error from differences of the orbitals that the density does not see
        self._cut, self._ringing, self._form = 0.0, 0.0, -1

    @classmethod
    def begun(cls, stepper: Stepper, step: Step, form: tuple[str, float] | None) -> Watch:
        """`form` is a kinetic form that fits better, and its effect."""
        watch = cls(stepper)
        watch._form = KINETIC_FORMS.index(form[0]) if form else -1
        ground, aim = _ground_of(stepper), stepper.target.at(step.time).density
        misfit = 0 * aim if ground is None or ground.levels is None else abs(ground.levels.density - aim)
        watch._ringing = watch._envelope.ringing(step.potential - stepper.known(step.time), aim, misfit)
        return watch

    @classmethod
    def restored(cls, stepper: Stepper, fields: dict[str, Array], numbers: dict[str, Array]) -> Watch | None:
        """None for a run that had no error bars."""
        if "twin/numbers" not in numbers:
            return None
        watch = cls(stepper)
        watch._twin.orbitals.assign(fields["twin/orbitals"])
        watch._twin.difference, watch._memory, watch._average = fields["twin/fields"]
        watch._averaged, watch._lasting, watch._cut, watch._ringing = numbers["twin/numbers"].tolist()
        watch._form = int(numbers["twin/form"])
        return watch

    def snapshot(self) -> State:
        fields = {
            "twin/orbitals": self._twin.orbitals.values,
            "twin/fields": np.array([self._twin.difference, self._memory, self._average]),
        }
        numbers = np.array([self._averaged, self._lasting, self._cut, self._ringing])
        return fields, {"twin/numbers": numbers, "twin/form": np.array(self._form)}

    @logged("VksErrorBars")
    def rated(self, step: Step) -> Step:
        """The step that the run has just taken, with its error bars and their mask."""
        run, aim = self._run, self._run.target.at(step.time).density
        if (ground := _ground_of(run)) is not None:
            evidence = static_evidence(run, self._envelope, ground, step)
        else:
            evidence = self._from_twin(step, aim)
        if self._form >= 0:
            change = change_under(KINETIC_FORMS[self._form], run, aim)
            evidence = np.hypot(evidence, self._envelope.evidence(change, 0 * aim, np.zeros(()), aim)[0])
        least = max(run.tolerance, run.settings.tolerance)
        error = self._envelope.bars(np.hypot(evidence, self._outside(step, aim)), aim, self._ringing, least)
        return replace(step, error=error, resolved=error <= RESOLVED_ERROR, diverged=self._lasting > RESOLVED_ERROR)

    def _outside(self, step: Step, aim: Array) -> Array:
        """For density that lies beyond the box, or has left it: the potential stands in for its pull and its flow."""
        run, self._cut = self._run, max(self._cut, step.cut)
        if not (share := self._cut + run.target.quality.loss):
            return np.zeros(())
        density = aim + ROUND_OFF * (peak := run.lattice.layout.peak(aim))
        pull = run.edges.missing(density) / np.sqrt(density) if self._cut else 0.0
        return np.asarray(MARGIN * (share * peak / density + pull))

    def _sample(self) -> Array:
        difference, run = self._twin.difference, self._run
        self._averaged = min(self._averaged + 1, run.target.quality.stencil.half_width) if run.averaging else 1
        self._average = self._average + (difference - self._average) / self._averaged
        return np.asarray(self._average + AVERAGED * (difference - self._average))

    def _from_twin(self, step: Step, aim: Array) -> Array:
        run, twin, envelope, lattice = self._run, self._twin, self._envelope, self._run.lattice
        twin.follow(step)
        misfit = abs(step.density - aim) + abs(twin.imbalance) / lattice.kinetic_limit
        sharp = envelope.sharp(step.potential - run.expectation.at(step.time))
        evidence, typical = envelope.evidence(self._sample(), misfit, sharp, aim)
        fading = FADING ** ((step.time - run.times[:2][-1]) / run.nominal_step)
        self._memory = np.maximum(evidence, fading * self._memory)
        stuck = (
            lattice.dimension == 1
            and lattice.layout.peak(envelope.sharp(twin.difference) * (aim > FAINTEST * lattice.layout.peak(aim)))
            > STUCK
        )
        if len(run.occupations) > 1 and (stuck or typical > RESOLVED_ERROR):
            self._lasting = max(self._lasting, min(typical, HARTREES * twin.distance()))
        if stuck:
            twin.restart()
        return np.maximum(self._memory, self._lasting)
