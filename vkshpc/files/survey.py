"""One pass over a trace's values before any long work: checks, a checksum, and samples to judge its noise."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..inversion.target.quality import Quality, assess, sample_points, steady_loss
from ..inversion.target.rounding import rounding_of_frames
from ..lattice.grid import place_name
from ..lattice.lattice import Lattice
from ..parallel.backend import Array, logged
from ..parallel.scramble import mix_bits, scrambled
from .container import naming
from .reader import run_length
from .trace import Channel, OpenTrace

# The particle number may stray this far from the occupations' sum, and is then renormalised.
DRIFT_LIMIT = 2e-3
# Negative values down to this fraction of the peak, or six times the noise, count as round-off.
NEGATIVE_LIMIT = 1e-6
SAMPLE_VALUES = 2**21


@dataclass(frozen=True)
class Survey:
    checksum: str
    qualities: list[Quality]
    drift: float


def check_finite(lattice: Lattice, name: str, values: Array, when: str = "") -> None:
    bad = ~np.isfinite(values)
    if lattice.team.max(int(bad.any())):
        place = lattice.place_of_peak(bad.any(tuple(range(bad.ndim - lattice.dimension))).astype(float))
        raise InputError(f"{name}: holds NaN or infinity at {when}{place_name(place)}")


def check_particle_number(name: str, totals: Array, times: Array, electrons: float, limit: float) -> float:
    """The largest relative deviation from `electrons`, if it is small enough to renormalise."""
    deviations = abs(totals / electrons - 1)
    if deviations[0] > limit:
        raise InputError(
            f"{name}: integrates to {totals[0]:.6g} electrons at t = {times[0]:g}, but the occupations sum to "
            f"{electrons:g}; the particle number must agree within {limit:.1%}"
        )
    if deviations.max() > limit:
        k = int(deviations.argmax())
        raise InputError(
            f"{name}: the particle number drifts from {totals[0]:.6g} at t = {times[0]:g} to {totals[k]:.6g} at "
            f"t = {times[k]:g}; only a drift within {limit:.1%} is renormalised"
        )
    return float(deviations.max())


def check_sign(lattice: Lattice, name: str, density: Array, time: float, quality: Quality) -> None:
    lowest, peak = -lattice.layout.peak(-density), lattice.layout.peak(density)
    if lowest < -max(NEGATIVE_LIMIT, 6 * quality.absolute_noise) * peak:
        raise InputError(
            f"{name}: is negative ({lowest / lattice.grid.cell:.3g}) at t = {time:g}, "
            f"{place_name(lattice.place_of_peak(-density))}; a density difference cannot be inverted"
        )


class _Pass:
    def __init__(self, trace: OpenTrace) -> None:
        self.trace, self.lattice, self.layout = trace, trace.lattice, trace.lattice.layout
        self.digest = hashlib.sha256(trace.grid.kinetic.encode())
        self._keys = scrambled(self.layout, 1)
        for values in (trace.time, *trace.grid.axes):
            self.digest.update(values.tobytes())

    def absorb(self, fields: Array) -> None:
        """Hash each value with its place. Sums of the hashes do not depend on the layout."""
        words = mix_bits(np.ascontiguousarray(fields).view(np.uint64) ^ self._keys)
        self.digest.update(np.asarray(self.layout.total(words)).tobytes())

    def whole(self, name: str, values: Array | None) -> None:
        if values is not None:
            check_finite(self.lattice, name, values)
            self.absorb(values)

    def runs(self, name: str) -> Iterator[Array]:
        time, length = self.trace.time, run_length(self.layout)
        self.digest.update(name.encode())
        for first in range(0, len(time), length):
            frames = self.trace.reader.block(name, self.layout, slice(first, min(first + length, len(time))))
            if self.lattice.team.max(int(not np.isfinite(frames).all())):
                for k, frame in enumerate(frames, first):
                    check_finite(self.lattice, name, frame, f"frame {k} (t = {time[k]:g}), ")
            self.absorb(frames)
            yield frames

    def channel(self, channel: Channel) -> tuple[Quality, float]:
        trace, layout, name = self.trace, self.layout, channel.names[0]
        self.digest.update(channel.occupations.tobytes())
        self.whole(f"{channel.prefix}initial/orbitals", channel.orbitals())
        count = int(np.clip(SAMPLE_VALUES // (len(trace.time) * len(channel.orders)), 64, 1024))
        points = sample_points(layout, np.nan_to_num(channel.frame(0)[0], posinf=0), count)
        totals, lowest, density = [], [], []
        for frames in self.runs(name):
            totals.append(layout.total(frames) * trace.grid.cell)
            lowest.append(layout.team.max(-layout.flat(frames).min(-1, initial=np.inf)))
            density.append(layout.pick(frames, points))
        derivatives = [[layout.pick(frames, points) for frames in self.runs(other)] for other in channel.names[1:]]
        samples = np.stack([np.concatenate(runs) for runs in (density, *derivatives)], axis=1)
        relative, absolute = np.maximum(rounding_of_frames(samples[:: len(samples) // 16 + 1, 0]), trace.stated_noise)
        quality = assess(trace.time, samples, channel.orders, (float(relative), float(absolute)))
        worst = int(np.concatenate(lowest).argmax())
        check_sign(self.lattice, name, channel.frame(worst)[0], trace.time[worst], quality)
        limit = max(DRIFT_LIMIT, 3 * quality.noise)
        drift = check_particle_number(name, np.concatenate(totals), trace.time, channel.occupations.sum(), limit)
        return replace(quality, loss=max(steady_loss(np.concatenate(totals), quality.noise), trace.stated_loss)), drift


@logged("VksSurvey")
def survey(trace: OpenTrace) -> Survey:
    scan, first = _Pass(trace), trace.channels[0]
    with naming(trace.name):
        findings = [scan.channel(channel) for channel in trace.channels]
        scan.whole("v_ext", first.static_external)
        if first.moving_external and trace.stores_external:
            for _ in scan.runs("v_ext"):
                pass
        elif first.moving_external:
            for frame in range(len(trace.time)):
                scan.absorb(first.external(frame))
    return Survey(
        scan.digest.hexdigest()[:32], [quality for quality, _ in findings], max(drift for _, drift in findings)
    )
