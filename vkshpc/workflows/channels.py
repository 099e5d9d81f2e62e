"""The start-up and the loop that `invert` and `Stream` share. They differ in where frames come from and go to."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.adiabatic import Adiabatic, adiabatic_warning
from ..analysis.basis import BASIS_WARNINGS, motion_warning
from ..analysis.forces import force_warning
from ..analysis.gauge import tail_warning
from ..analysis.observables import Observables
from ..analysis.parts import Parts, parts_warning
from ..analysis.run_warnings import run_warnings, spin_label, uncertain_intervals
from ..analysis.start_warnings import NO_BARS, projector_warning, quality_notes, start_warnings
from ..hamiltonian.hamiltonian import Hamiltonian
from ..inversion.checks.currents import overload
from ..inversion.checks.steps import Step
from ..inversion.choice import METHODS, choose
from ..inversion.data.density import Frames, Target
from ..inversion.data.known import Known
from ..inversion.data.quality import Quality, SourceBasis
from ..inversion.initial.start import InitialState
from ..inversion.problem import Data, Problem
from ..inversion.run import Inversion
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..potentials.interaction import Interaction
from .plan import Request
from .progress import say, warn


class Record(NamedTuple):
    """One step of one spin channel, with the datasets that a result holds for it."""

    prefix: str
    step: Step
    fields: dict[str, Array]
    numbers: dict[str, float | Array]


class Channels:
    """The spin channels of a run, by their prefix in a result. They take turns, so that they stay at the same time."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        channels: Mapping[str, tuple[Frames, Quality]],
        request: Request,
        start: float,
        interaction: Interaction | None,
        knows_external: bool,
        atoms: Sequence[Atom] = (),
    ) -> None:
        self._hamiltonian, self._request, self._knows_external = hamiltonian, request, knows_external
        self._atoms = atoms
        self._targets, choices = dict[str, Target](), {}
        for prefix, (frames, quality) in channels.items():
            data = Data(hamiltonian, Target(hamiltonian, frames, quality), request.settings)
            choices[prefix] = choose(METHODS, data, start)
            self._targets[prefix] = Target(hamiltonian, frames, choices[prefix].method.reading(quality))
        known = Known(hamiltonian.space, [*self._targets.values()], interaction)
        self.inversions = {
            prefix: Inversion(Problem(hamiltonian, target, known, request.settings), choices[prefix])
            for prefix, target in self._targets.items()
        }
        self.observables = Observables(known, knows_external, request.currents, request.gauge)
        #: Each adds datasets of its own to every record.
        self.analyses: list[Adiabatic | Parts] = []
        self.warnings: list[str] = []
        self._suspected: bool | None = None
        qualities = [target.quality for target in self._targets.values()]
        #: What a result says of the data.
        self.attributes: dict[str, Any] = {
            "relative_noise": max(quality.relative_noise for quality in qualities),
            "absolute_noise": max(quality.absolute_noise for quality in qualities),
            "counting_noise": max(quality.counting for quality in qualities),
            "coarse_frames": int(any(quality.coarse for quality in qualities)),
            "particle_loss": max(quality.loss for quality in qualities),
            "error_limit": max(each.problem.error_limit for each in self.inversions.values()),
        }
        if shots := [quality.shots for quality in qualities if quality.shots]:
            self.attributes["shots"] = min(shots)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        warn(self._hamiltonian.team, text)

    def _introduce(self) -> None:
        for prefix, target in self._targets.items():
            fitted = self.inversions[prefix].choice.method.fits_frames
            notes, warnings = quality_notes(target.quality, target.frames.orders, len(target.frames.time), fitted)
            for note in notes:
                say(self._hamiltonian.team, spin_label(prefix) + note)
            for warning in warnings:
                self.warn(spin_label(prefix) + warning)
            if excess := overload(self.inversions[prefix].problem):
                self.warn(f"{spin_label(prefix)}no potential has this density. {excess}")
        if not self._request.error_bars:
            self.warn(NO_BARS)

    def _suspect_projectors(self, frame: int, potential: Array | None = None) -> bool:
        targets = self._targets.values()
        if any(each.quality.whole_ions for each in targets):
            return False
        density, electrons = np.sum([each.given(frame) for each in targets], 0), sum(each.electrons for each in targets)
        if suspicion := projector_warning(self._hamiltonian, self._atoms, density, electrons, potential):
            self.warn(suspicion)
        return bool(suspicion)

    def begin(self, frame: int, guesses: Sequence[Array | None]) -> Iterator[tuple[Record, InitialState]]:
        """Each channel's first step, from a guess at its orbitals or from the ground state."""
        # A stream begins again if its first window lacked frames.
        if self._suspected is None:
            self._introduce()
            self._suspected = self._suspect_projectors(frame)
        team, suspected = self._hamiltonian.team, self._suspected
        for (prefix, inversion), guess in zip(self.inversions.items(), guesses, strict=True):
            step, initial, form = inversion.begin(frame, guess, self._request.error_bars, self._knows_external)
            label, problem = spin_label(prefix), inversion.problem
            source = "given orbitals" if initial.ground_state_error is None else "ground state"
            say(team, f"{label}initial state: the {source}, moved by {initial.moved(problem.layout):.1e}")
            if not np.array_equal(initial.occupations, problem.target.occupations):
                shares = " ".join(f"{share:.4g}" for share in initial.occupations)
                say(team, f"{label}no pure state has the density, so the occupations are {shares}")
            suspected = suspected or self._suspect_projectors(frame, step.potential - problem.known(step.time))
            if basis := problem.target.quality.basis or (inversion.checks.ripples and not form and SourceBasis.UNKNOWN):
                self.attributes["basis"] = basis.value
            if inversion.checks.filtered_ions:
                self.attributes["filtered_ions"] = inversion.checks.filtered_ions
            if form:
                self.attributes["better_kinetic"] = form.name
            for warning in start_warnings(inversion, initial, form):
                if not (shared := warning in BASIS_WARNINGS.values()) or warning not in self.warnings:
                    self.warn(label * (not shared) + warning)
            yield self.record(prefix, step), initial

    def _hindmost(self) -> str:
        return min(self.inversions, key=lambda prefix: self.inversions[prefix].state.time)

    @property
    def time(self) -> float:
        """That which all channels have reached."""
        return self.inversions[self._hindmost()].state.time

    def steps(self, end: float) -> Iterator[tuple[str, Step]]:
        while self.time < end:
            yield (prefix := self._hindmost()), self.inversions[prefix].advance()

    def record(self, prefix: str, step: Step) -> Record:
        record = Record(prefix, step, *self.observables.of(self.inversions[prefix].problem, step))
        for analysis in self.analyses:
            analysis.add(*record)
        return record

    def verdicts(self, data: Any) -> list[str]:
        """The warnings that the diagnostics in `data` call for. It gains each channel's `uncertain` intervals."""
        # A wrong unit or sign brings other trouble with it, so it comes first.
        warnings = [force_warning(data, [*self.inversions])]
        for prefix in self.inversions:
            data.pop(f"{prefix}uncertain", None)
            data[f"{prefix}uncertain"] = intervals = uncertain_intervals(data, prefix)
            warnings += [*run_warnings(data, prefix, intervals), tail_warning(data, prefix)]
            warnings += [adiabatic_warning(data, prefix), parts_warning(data, prefix), motion_warning(data, prefix)]
        return [warning for warning in warnings if warning]
