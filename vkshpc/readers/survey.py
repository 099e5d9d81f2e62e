"""One pass over a trace's values before any long work: checks, a checksum, and samples to judge its noise."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import naming
from ..inversion.data.quality import DRIFT_LIMIT, Quality, assess, counted, sample_points, steady_loss
from ..inversion.data.rounding import rounding_of_frames, shots_of
from ..parallel.backend import Array, logged
from ..parallel.scramble import mix_bits, scrambled
from ..potentials.walls import check_walls
from ..storage.block_reader import run_length
from ..storage.molecule import projector_datasets
from ..storage.schema import BASIS_ERROR, ION_ERROR, interaction_datasets
from .checks import check_finite, check_particle_number, check_sign
from .trace import Channel, OpenTrace

SAMPLE_VALUES = 2**21
# What a trace's header says of its quality.
STATED = ("reliable_from", "basis", "hard_walls", "whole_ions", "own_grid", "frame_shots")


@dataclass(frozen=True)
class Survey:
    checksum: str
    qualities: list[Quality]
    drift: float


class _Pass:
    def __init__(self, trace: OpenTrace) -> None:
        self.trace, self.hamiltonian, self.layout = trace, trace.hamiltonian, trace.space.layout
        self.digest = hashlib.sha256(f"{trace.grid.kinetic}{trace.grid.cutoff or ''}".encode())
        self._keys = scrambled(self.layout, 1)
        extras = projector_datasets(trace.hamiltonian.projectors, trace.grid, True)
        extras |= interaction_datasets(trace.interaction)
        for values in (trace.time, *trace.grid.axes, *extras.values()):
            self.digest.update(values.astype(float).tobytes())

    def absorb(self, fields: Array) -> None:
        """Hash each value with its place. Sums of the hashes do not depend on the layout."""
        words = mix_bits(np.ascontiguousarray(fields).view(np.uint64) ^ self._keys)
        self.digest.update(np.asarray(self.layout.total(words)).tobytes())

    def whole(self, name: str, values: Array | None) -> None:
        if values is not None:
            check_finite(self.hamiltonian.space, name, values)
            self.absorb(values)

    def runs(self, name: str) -> Iterator[Array]:
        time, length, offset = self.trace.time, run_length(self.layout), self.trace.alone or 0
        self.digest.update(name.encode())
        for first in range(0, len(time), length):
            self.hamiltonian.team.pulse(f"{name}, frame {first} of {len(time)}")
            frames = self.trace.reader.block(
                name, self.layout, slice(offset + first, offset + min(first + length, len(time)))
            )
            if self.hamiltonian.team.max(int(not np.isfinite(frames).all())):
                for k, frame in enumerate(frames, first):
                    check_finite(self.hamiltonian.space, name, frame, f"frame {k} (t = {time[k]:g}), ")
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
        check_sign(self.hamiltonian.space, name, channel.frame(worst)[0], trace.time[worst], quality)
        channel.totals = np.concatenate(totals)
        shots = trace.shots or shots_of(samples[:, 0], channel.totals / trace.grid.cell)
        stated = {name: getattr(trace, name) for name in STATED}
        quality = counted(layout, channel.frame(0)[0], replace(quality, **stated), shots)
        conserved = channel.totals[: None if self.hamiltonian.absorber is None else 1]
        loss, limit = steady_loss(conserved, quality.rounding), max(DRIFT_LIMIT, 3 * quality.noise)
        drift = check_particle_number(name, conserved, trace.time, channel.occupations.sum(), limit, bool(loss))
        return replace(quality, loss=max(loss, trace.stated_loss)), drift


@logged("VksSurvey")
def survey(trace: OpenTrace) -> Survey:
    scan, first = _Pass(trace), trace.channels[0]
    with naming(trace.name):
        findings = [scan.channel(channel) for channel in trace.channels]
        scan.whole("v_ext", first.static_external)
        for name in (BASIS_ERROR, ION_ERROR):
            scan.whole(name, first.stated_error(name))
        scan.whole("absorber", None if trace.hamiltonian.absorber is None else trace.hamiltonian.absorber.values)
        if first.static_external is not None:
            check_walls(trace.space, "v_ext", first.static_external)
        elif first.moving_external and trace.stores_external:
            for frames in scan.runs("v_ext"):
                check_walls(trace.space, "v_ext", frames)
        elif first.moving_external:
            for frame in range(len(trace.time)):
                scan.absorb(potential := first.external(frame))
                check_walls(trace.space, "v_ext", potential)
    qualities, drifts = zip(*findings, strict=True)
    return Survey(scan.digest.hexdigest()[:32], [*qualities], max(drifts))
