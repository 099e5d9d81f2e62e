"""Prove a result by replay against its trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..analysis.replay import StoredRun
from ..basis.algebra import orthonormality_error
from ..errors import InputError, naming
from ..hamiltonian.hamiltonian import Hamiltonian
from ..inversion.data.density import normalised
from ..inversion.scales import BULK, RESOLVED_ERROR, SIGMAS, SLACK
from ..orbitals.densities import density_of
from ..parallel.backend import Array
from ..parallel.layout import Layout
from ..parallel.team import Team
from ..readers.checks import check_finite
from ..readers.trace import Channel, OpenTrace
from ..storage.hdf5 import Origin, attribute, number_attribute
from ..storage.schema import NOISES, ROUNDING
from .progress import Progress

# A replay may miss by this many times the noise: where that is estimated, and where it is that of counts.
NOISE_MARGIN, COUNT_MARGIN = 4.0, 1.2
# That limit is kept within these. No error can exceed 2.
LEAST_LIMIT, MOST_LIMIT = 1e-3, 0.5
# v_xc may differ from v_ks - v_ext - v_hartree by this share of their sizes, as after storing it in single precision.
SINGLE_ROUND_OFF = 1e-6
# The misfits of counts are averaged over this many frames. That leaves a quarter of the noise, and a third is allowed.
AVERAGED = 16
# Error bars may miss for this share of the resolved electrons.
MISSED = 0.05


@dataclass(frozen=True)
class Verification:
    """What `verify` has found. As a truth value, it says whether the result `passed`.

    Attributes:
        time: The times of the frames that were compared.
        errors: The integral of the density's error at each of those, divided by the number of electrons.
        replay: The largest of these errors.
        limit: The largest error that was allowed at any time.
        overlap: How far the initial orbitals are from orthonormal.
        potential: For independent electrons, the largest difference of v_ks from v_ext in the bulk.
        trace_frames: The number of frames in the trace.
        failures: One sentence for each check that has failed.
    """

    time: Array
    errors: Array
    overlap: float
    potential: float | None
    limit: float
    failures: tuple[str, ...] = ()
    trace_frames: int | None = None

    @property
    def replay(self) -> float:
        return float(self.errors.max())

    @property
    def passed(self) -> bool:
        return not self.failures and self.replay <= self.limit and self.overlap <= self.limit

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "passed" if self else ": ".join(filter(None, ["failed", "; ".join(self.failures)]))
        return f"<vkshpc.Verification: {len(self.time)} frames, replay {self.replay:.1e}, {verdict}>"


def _potential_error(layout: Layout, difference: Array, density: Array) -> float:
    weight = density * (density >= BULK * layout.peak(density))
    return layout.peak(abs(difference - layout.dot(difference, weight) / layout.total(weight)) * (weight > 0))


def _absorber(hamiltonian: Hamiltonian) -> Array:
    return np.zeros(hamiltonian.layout.local_shape) if hamiltonian.absorber is None else hamiltonian.absorber.values


def _check_alike(trace: OpenTrace, run: StoredRun) -> None:
    if not run.space.grid.matches(trace.grid):
        raise InputError(f"{run.name}: grid: is not the grid of {trace.name}")
    if attribute(run.reader.data, "kinetic", trace.grid.kinetic) != trace.grid.kinetic:
        raise InputError(
            f"{run.name}: kinetic: is '{run.space.grid.kinetic}', but {trace.name} has '{trace.grid.kinetic}'"
        )
    if run.space.grid.cutoff != trace.grid.cutoff:
        raise InputError(f"{run.name}: cutoff: is not that of {trace.name}")
    own, given = run.hamiltonian.projectors, trace.hamiltonian.projectors
    if not (given is None if own is None else own.matches(given)):
        raise InputError(f"{run.name}: nonlocal: its projectors are not those of {trace.name}")
    ours, theirs = (_absorber(each.hamiltonian) for each in (run, trace))
    if run.space.layout.peak(abs(ours - theirs) - SINGLE_ROUND_OFF * theirs) > 0:
        raise InputError(f"{run.name}: absorber: is not that of {trace.name}")
    if run.prefixes != [channel.prefix for channel in trace.channels]:
        raise InputError(f"{run.name}: its spin channels are not those of {trace.name}")


class _Comparison:
    """`failures` holds the first of each kind."""

    def __init__(self, trace: OpenTrace, run: StoredRun, limit: float | None) -> None:
        self._trace, self._run, self._layout, self._limit = trace, run, run.space.layout, limit
        self.errors: dict[float, float] = {}
        self.failures: dict[str, str] = {}
        self.overlap = self.potential = self.largest_limit = 0.0
        self.exact = trace.knows_external and trace.interaction is not None and trace.interaction.form == "none"

    def _explained(self, channel: Channel) -> float:
        """The largest density error that the data's noise accounts for."""
        data, layout, frame = self._run.reader.data, self._layout, channel.frame(0)[0].clip(0)
        relative, absolute, counting = (number_attribute(data, name, 0) for name in (*NOISES, "counting_noise"))
        shares, shots = frame / layout.total(frame), number_attribute(data, "shots", self._trace.shots or 0)
        noise = relative + absolute * layout.peak(shares) * np.prod(layout.shape)
        # Counts have a known mean error, and its standard deviation is 0.6 over the root of their number.
        counts = COUNT_MARGIN * counting + 3 * 0.6 / np.sqrt(shots or np.inf)
        return float(min(max(LEAST_LIMIT, NOISE_MARGIN * noise + counts), MOST_LIMIT))

    def _whole(self) -> bool:
        """The paper's phase kicks are in no stored potential, and a thinned result lacks the steps."""
        return self._run.settings.get("scheme") == "default" and not self._run.settings["store_every"]

    def _limits(self, channel: Channel) -> Array:
        """At each stored time: well above what the run has recorded, and what its tolerance can add up to."""
        run, prefix, times = self._run, channel.prefix, self._run.times[channel.prefix]
        with naming(run.name):
            most = self._explained(channel) if self._limit is None else self._limit
        recorded, settings = run.diagnostic(prefix, "density_error"), run.settings
        if self._limit is not None or recorded is None or not self._whole():
            return np.full(len(times), most)
        drift = settings["tolerance"] * (1 + (times - times[0]) ** 2)
        return np.minimum(SLACK * np.maximum.accumulate(recorded) + drift, most)

    def _check_xc(self, prefix: str, step: int, v_ks: Array) -> None:
        run, layout = self._run, self._layout
        if (v_xc := run.field(prefix, "v_xc", step)) is None:
            return
        if (picked := run.settings.get("fields")) is not None and not {"v_ext", "v_hartree"} <= {*picked}:
            return
        known = (run.field(prefix, name, step) for name in ("v_ext", "v_hartree"))
        parts = [v_ks, *(-part for part in known if part is not None)]
        excess = np.nan_to_num(abs(sum(parts) - v_xc), nan=np.inf)
        bars = run.field(prefix, "v_ks_error", step)
        least = max(run.settings.get("tolerance", 0.0), 0.0 if bars is None else -layout.peak(-bars))
        if layout.peak(excess - SINGLE_ROUND_OFF * sum(map(abs, parts))) > len(parts) * ROUNDING * least:
            self.failures.setdefault(
                "v_xc",
                f"{prefix}v_xc is not v_ks - v_ext - v_hartree: it is off by {layout.peak(excess):.1e} Hartree "
                f"at t = {run.times[prefix][step]:g}",
            )

    def _blame(self, prefix: str, step: int, aim: Array, error: float, limit: float) -> None:
        """Name the likely cause of a failed replay.

        The stored density tells a damaged potential from another run's result.
        """
        stored = self._run.field(prefix, "density", step)
        cause = "its potential does not give the density that it records"
        off = (
            np.inf if stored is None else self._layout.total(abs(stored * self._trace.hamiltonian.basis.weights - aim))
        )
        if off > limit * self._layout.total(aim):
            recorded = self._run.diagnostic(prefix, "density_error")
            own = self._limit is not None or (recorded is not None and recorded[step] > limit)
            cause = "the run itself was no closer" if own else "it is the result of another trace"
        self.failures.setdefault(
            "density",
            f"{cause}: the density is off by {error:.1e} at t = {self._run.times[prefix][step]:g}, "
            f"against a limit of {limit:.1e}",
        )

    def _frame(self, time: float) -> int | None:
        frame = int(abs(self._trace.time - time).argmin())
        return frame if abs(self._trace.time[frame] - time) <= 1e-9 else None

    def _aims(self, channel: Channel) -> Callable[[int], Array]:
        trace, electrons = self._trace, channel.occupations.sum()
        scale = electrons / self._layout.total(channel.frame(0)[0])

        def aim(frame: int) -> Array:
            given = channel.frame(frame)[:1]
            check_finite(self._run.space, f"{trace.name}: {channel.names[0]}", given, f"t = {trace.time[frame]:g}, ")
            return (given * scale if trace.hamiltonian.absorber else normalised(self._layout, given, electrons))[0]

        return aim

    def _check_own(self, prefix: str, step: int, density: Array) -> None:
        """Noise in the trace would hide a damaged potential, but the density that the run has stored has none."""
        if (stored := self._run.field(prefix, "density", step)) is None:
            return
        error = self._layout.total(abs(stored * self._trace.hamiltonian.basis.weights - density))
        if not (error := error / self._run.occupations[prefix].sum()) <= LEAST_LIMIT:
            self.failures.setdefault(
                "density",
                f"its potential does not give the density that it records: the two differ by {error:.1e} "
                f"at t = {self._run.times[prefix][step]:g}",
            )

    def _check_counts(self, misfits: list[Array], time: float, limit: float) -> None:
        """The noise of counts averages out over frames, and a wrong density does not."""
        if len(misfits) < AVERAGED:
            return
        if (error := self._layout.total(abs(np.mean(misfits, 0)))) > (limit := max(limit / 3, LEAST_LIMIT)):
            self.failures.setdefault(
                "density",
                f"the misfit is no noise: its mean over the {AVERAGED} frames up to t = {time:g} is {error:.1e}, "
                f"against a limit of {limit:.1e}",
            )
        misfits.clear()

    def _outside_bars(self, prefix: str, step: int, difference: Array, density: Array) -> Array:
        """The resolved electrons for which this difference is too large for the error bars, and all resolved ones."""
        if (bars := self._run.field(prefix, "v_ks_error", step)) is None:
            return np.zeros(2)
        layout, weight = self._layout, density.clip(0) * (bars <= RESOLVED_ERROR)
        difference = difference - layout.dot(difference, weight) / (layout.total(weight) or 1)
        return layout.total(np.array([weight * (abs(difference) > SIGMAS * bars), weight]))

    def _check_rival(self, channel: Channel, own: float, share: float) -> None:
        """v_ext is not within the bars. It may be a mere part of the potential, unless it fits the frames better."""
        aim, total = self._aims(channel), 0.0
        for time, orbitals, _ in self._run.replay(channel.prefix, "v_ext"):
            if (frame := self._frame(time)) is not None:
                total += self._layout.total(
                    abs(density_of(orbitals, self._run.occupations[channel.prefix]) - aim(frame))
                )
            if total / channel.occupations.sum() >= own:
                return
        self.failures["bars"] = (
            f"v_ext gives the density better than v_ks does, yet for {share:.0%} of the electrons the two differ by "
            "over three error bars"
        )

    def compare(self, channel: Channel) -> None:
        run, layout, prefix, aims = self._run, self._layout, channel.prefix, self._aims(channel)
        times, limits, frames = run.times[prefix], self._limits(channel), run.diagnostic(prefix, "frame")
        self.largest_limit = max(self.largest_limit, float(limits.max()))
        electrons, total, outside, misfits = channel.occupations.sum(), 0.0, np.zeros(2), []
        strict = self._limit is None and self._whole()
        with Progress(layout.team, times[0], times[-1]) as progress:
            for step, (time, orbitals, potential) in enumerate(run.replay(prefix)):
                if step == 0:
                    self.overlap = max(self.overlap, orthonormality_error(layout, orbitals))
                progress.update(time)
                self._check_xc(prefix, step, potential)
                if (frame := self._frame(time)) is None:
                    if frames is not None and frames[step] >= 0:
                        self.failures.setdefault(
                            "time", f"it is the result of another trace, with a frame at t = {time:g}"
                        )
                    continue
                density, aim = density_of(orbitals, run.occupations[prefix]), aims(frame)
                error = float(layout.total(abs(density - aim))) / electrons
                self.errors[time], total = max(self.errors.get(time, 0.0), error), total + error
                if not error <= limits[step] and "density" not in self.failures:
                    self._blame(prefix, step, aim, error, limits[step])
                if strict:
                    self._check_own(prefix, step, density)
                if strict and self._trace.shots:
                    misfits.append((density - aim) / electrons)
                    self._check_counts(misfits, time, limits[step])
                if self.exact:
                    external = channel.external(frame) if channel.static_external is None else channel.static_external
                    self.potential = max(self.potential, _potential_error(layout, potential - external, aim))
                    outside += self._outside_bars(prefix, step, potential - external, aim)
        if strict and outside[0] > MISSED * outside[1] and not self.failures:
            self._check_rival(channel, total, outside[0] / outside[1])


def verify(team: Team, trace_origin: Origin, result_origin: Origin, limit: float | None = None) -> Verification:
    run = StoredRun(team, result_origin)
    trace = OpenTrace(team, trace_origin, frame=attribute(run.reader.data, "static_frame"))
    _check_alike(trace, run)
    found = _Comparison(trace, run, limit)
    if attribute(run.reader.data, "status", "complete") != "complete":
        found.failures["status"] = f"the run was not followed to its end: {attribute(run.reader.data, 'message', '')}"
    for channel in trace.channels:
        found.compare(channel)
    if not found.errors:
        raise InputError(f"{run.name}: time: none of its times is a frame of {trace.name}")
    if not found.overlap <= found.largest_limit:
        found.failures["overlap"] = (
            f"its initial orbitals are not orthonormal: the overlaps are off by {found.overlap:.1e}"
        )
    times, errors = np.array([*found.errors.items()]).T
    potential, failures = found.potential if found.exact else None, tuple(found.failures.values())
    return Verification(times, errors, found.overlap, potential, found.largest_limit, failures, len(trace.time))
