"""The inversion of a crystal's density."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..analysis.crystal import OpenCrystal
from ..analysis.crystal_figures import band_datasets, crystal_warnings, fit_figures
from ..analysis.start_warnings import NO_BARS, core_warning
from ..crystals.fit import MOST_STARS, Channel, Fit, Fitted
from ..crystals.prior import gas_potential, gradient_corrections, local_potential
from ..errors import InputError, naming
from ..inversion.ground_state.newton import Iterate
from ..inversion.scales import FAINT, RESOLVED_ERROR
from ..parallel.backend import Array
from ..readers.crystal import IN_TIME
from ..readers.trace import OpenTrace
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.crystals import write_crystal
from .economy import picked
from .output import Destination, Output
from .plan import INTERPRETER_BYTES, Request
from .progress import say, warn
from .run import Row, Run, method_attributes

# The smooth part of the potential is at most this large, in Hartree: if only v_xc is unknown, and otherwise.
LARGEST_FIELD = {True: 1.0, False: 100.0}


def _check_request(trace: OpenTrace, request: Request) -> None:
    interaction, method = trace.interaction, request.settings.method
    refused = {
        IN_TIME.format(frames=len(trace.time)): len(trace.time) > 1,
        f"--method {method} cannot serve: a crystal is inverted only at rest": method not in ("auto", "static"),
        "--gauge asymptotic needs a finite system, and this is a crystal": request.gauge == "asymptotic",
        "--adiabatic and --parts: are not for crystals": request.adiabatic or request.parts,
        "--interaction: that of a crystal is 'coulomb' with its images, or 'none'": interaction is not None
        and interaction.form != "none"
        and (interaction.form, interaction.strength, bool(interaction.periodic)) != ("coulomb", 1, True),
    }
    if text := next((text for text, applies in refused.items() if applies), None):
        raise InputError(f"{trace.name}: {text}")


class CrystalRun(Run):
    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        super().__init__(trace, request, destination)
        _check_request(trace, request)
        self._given = OpenCrystal(trace.reader)
        self.checksum = self._team.agreed(self._given.checksum)
        self._team.require_memory(self.memory_per_rank(), f"{trace.name}: the inversion", "Use a smaller cell")
        self._iterates, self._read = [Iterate() for _ in self._prefixes], dict[str, Array]()
        self._interacts = trace.interaction is not None and trace.interaction.form != "none"
        self._methods = method_attributes(dict.fromkeys(self._prefixes, [("static", "the trace is a crystal at rest")]))

    @property
    def _waves(self) -> int:
        """About so many plane waves make an orbital."""
        return int(self._given.waves.sphere.sum() // 8)

    def memory_per_rank(self) -> float:
        """The response takes a table of all pairs of waves, for one k-point at a time."""
        given, bands = self._given, max(map(len, self._given.occupations)) + 6
        points, stars = (
            given.waves.squares.size,
            min(given.waves.sphere.sum() / len(given.crystal.operations[0]), MOST_STARS),
        )
        projectors = 0 if given.crystal.projectors is None else (2 * given.crystal.projectors.momenta + 1).sum()
        blocks = -(-len(given.crystal.k.weights) // self._team.size) * self._waves * (32 * projectors + 48 * bands)
        return float(3 * INTERPRETER_BYTES + 40 * self._waves**2 + 80 * stars**2 + points * (64 * bands + 400) + blocks)

    def plan(self) -> dict[str, Any]:
        """What `--dry-run` says."""
        crystal = self._given.crystal
        return {
            "grid": " x ".join(map(str, self._trace.grid.shape)),
            "symmetry operations": len(crystal.operations.rotations),
            "k-points": f"{len(crystal.k.weights)}, of about {self._waves} plane waves; more ranks gain nothing",
            "stars": len(self._given.stars.squares),
            "memory per rank": f"about {self.memory_per_rank() / 1e9:.2g} GB",
            "output size": f"about {56 * len(self._prefixes) * np.prod(self._trace.grid.shape) / 1e9:.2g} GB",
        }

    @property
    def _times(self) -> list[float]:
        return [float(self._trace.time[0])]

    def _introduce(self) -> list[str]:
        """Also gives the warnings that are due at the start."""
        given, trace, team = self._given, self._trace, self._team
        points, stars = len(given.crystal.k.weights), len(given.stars.squares)
        say(
            team,
            f"{trace.name}: a crystal with {sum(map(sum, given.occupations)):g} electrons on "
            f"{' x '.join(map(str, trace.grid.shape))} points; {len(given.crystal.operations.rotations)} symmetry "
            f"operations leave {points} k-point{'s' * (points > 1)} and {stars} stars",
        )
        if team.size > points:
            say(team, f"the ranks share the k-points, so {team.size - points} of them have little to do")
        if stars > MOST_STARS:
            length = 2 * np.pi / np.sqrt(given.stars.squares[MOST_STARS - 1])
            say(team, f"only {MOST_STARS} stars are fitted, which leaves waves below {length:.2g} bohr to the prior")
        warnings = [NO_BARS] * (not self._has_bars) + core_warning(trace.reader.data)
        warn(team, *warnings)
        return warnings

    def _known(self) -> dict[str, Array]:
        """Those of v_ext and v_hartree that are, on the whole grid."""
        given, channel, known = self._given, self._trace.channels[0], {}
        if self._trace.knows_external:
            block = channel.external(0) if channel.static_external is None else channel.static_external
            if not np.isfinite(whole := self._trace.space.layout.gather(block)).all():
                raise InputError("v_ext: holds NaN or infinity")
            known["v_ext"] = whole
        if self._interacts:
            known["v_hartree"] = given.waves.hartree(given.stars.symmetrised(given.densities.sum(0)) / given.grid.cell)
        return known

    def _channel(self, number: int, known: dict[str, Array]) -> Channel:
        """The waves that the orbitals feel keep the density's symmetry, whatever v_ext does."""
        given, waves = self._given, self._given.waves
        spins = given.spin_densities(np.array([*map(given.stars.symmetrised, given.densities)]))
        mean, shapes = sum(known.values()) if "v_ext" in known else gas_potential(waves, spins[number]), spins[:0]
        if len(known) == 2:
            mean = mean + local_potential(spins[number], spins.sum(0))
            shapes = gradient_corrections(waves, spins[number])
        mean = given.stars.symmetrised(np.asarray(mean)) + waves.fields(
            waves.amplitudes(np.asarray(mean)) * ~waves.sphere
        )
        return Channel(given.densities[number], given.scatters[number], mean, shapes, LARGEST_FIELD[len(known) == 2])

    def _begin(self, output: Output) -> None:
        trace, store, warnings = self._trace, output.store, self._introduce()
        self._read_iterates(output)
        with self._stopwatch.preparing("the fit", partial(self._save_iterates, output)), naming(trace.name):
            known = self._known()
            for number, iterate in enumerate(self._iterates):
                fit = Fit(self._given.filling(number), self._channel(number, known))
                self._store(store, self._prefixes[number], fit, fit.solve(iterate), known)
        output.describe(trace.interaction, trace.atoms)
        write_crystal(store.attrs, store.small, self._given.crystal)
        if "v_ext" in known:
            store.put_field("v_ext", known["v_ext"][trace.space.layout.block])
        gauge = f"the density-weighted mean of {' - '.join(['v_ks', *known])} is zero"
        store.attrs.update(gauge=gauge, start_warnings=json.dumps(warnings))

    def _store(self, store: Store, prefix: str, fit: Fit, fitted: Fitted, known: dict[str, Array]) -> None:
        density, doubt = fitted.ground.density, self._team.agreed(fit.doubt, fitted) if self._has_bars else None
        rest = fit.centred(fitted.potential - sum(known.values()))
        fields = {"density": density / self._given.grid.cell, "v_ks": rest + sum(known.values())}
        fields |= {name: known[name] for name in known if name != "v_ext"}
        fields |= {"v_xc": rest} if "v_ext" in known and self._trace.interaction is not None else {}
        bars = None if doubt is None else fit.bars(doubt)
        fields |= (
            {"resolved": density > FAINT * density.max()}
            if bars is None
            else {"v_ks_error": bars, "resolved": bars <= RESOLVED_ERROR}
        )
        found = band_datasets(fit, fitted, doubt, float(np.mean(fields["v_ks"] - fitted.potential)))
        store.small |= {prefix + name: values for name, values in found.items()}
        blocks = {name: fields[name][self._trace.space.layout.block] for name in picked(fields, self._request.fields)}
        Row(prefix, blocks, {"time": self._times[0]} | fit_figures(fit, fitted, bars)).append_to(store)

    def _save_iterates(self, output: Output) -> bool:
        """Saving only what was read would let a job script requeue the run for ever."""
        pairs = zip(self._prefixes, self._iterates, strict=True)
        drafts = {f"{RESTART}{prefix}draft": each.potential for prefix, each in pairs if each.potential is not None}
        new = any(each is not self._read.get(name) for name, each in drafts.items())
        return new and output.stop_before_start(lambda store: store.small.update(drafts))

    def _read_iterates(self, output: Output) -> None:
        if output.saved is not None:
            say(self._team, "resuming the fit")
            with Reader(self._team, output.saved) as reader:
                for prefix, iterate in zip(self._prefixes, self._iterates, strict=True):
                    if (name := f"{RESTART}{prefix}draft") in reader.data:
                        self._read[name] = iterate.potential = np.array(reader.data[name][()].tolist())

    def _steps(self, output: Output) -> Iterator[tuple[float, str]]:
        return iter(())

    def _save(self, store: Store) -> None:
        store.attrs.update(self._methods)

    def _restore(self, reader: Reader) -> bool:
        return f"{self._prefixes[0]}v_ks_error" in reader.data

    def _verdicts(self, data: Any) -> list[str]:
        data.attrs.update(self._methods, solver="dense, among the stars")
        return [text for prefix in self._prefixes for text in crystal_warnings(data, prefix)]
