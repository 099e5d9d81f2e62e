"""The inversion of a wave function or a density in a Gaussian basis."""

import json
from collections.abc import Iterator, Sequence
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from ..analysis.molecule_figures import figures, molecule_warnings
from ..analysis.start_warnings import NO_BARS
from ..errors import InputError, naming
from ..inversion.choice import choose
from ..inversion.ground_state.tails import EMPTY_LEVELS
from ..molecules.choice import MOLECULE_METHODS
from ..molecules.method import Solved
from ..molecules.picture import Pictures
from ..molecules.points import KEPT_BYTES
from ..readers.trace import OpenTrace
from ..readers.wave_function import OpenWaveFunction
from ..storage.block_reader import Reader
from ..storage.block_writer import Store
from ..storage.checkpoints import RESTART
from ..storage.hdf5 import attribute, dataset_names
from ..storage.wave_functions import EXPANSION, write_setting
from .economy import picked, require_room, size_text
from .output import Destination, Output
from .plan import INTERPRETER_BYTES, Request
from .progress import say, warn
from .run import Row, Run, method_attributes

GAUGE = "the highest level is minus the ionisation energy, so v_xc vanishes far away"


def _check_request(trace: OpenTrace, request: Request, has_pairs: bool) -> None:
    refused = {
        "--v-ext and --interaction: a molecule has its own": trace.replaced or not trace.stores_external,
        "--adiabatic: for a molecule, get the adiabatic potentials with --static": request.adiabatic,
        "--gauge mean: a molecule's constant comes from its ionisation energy": request.gauge == "mean",
        "--parts: needs a two-body density matrix": request.parts and not has_pairs,
    }
    if text := next((text for text, applies in refused.items() if applies), None):
        raise InputError(text)


class MoleculeRun(Run):
    def __init__(self, trace: OpenTrace, request: Request, destination: Destination) -> None:
        super().__init__(trace, request, destination)
        self._given = given = OpenWaveFunction(trace)
        self._data, (gaussians, auxiliary, _) = given.data(self._first, request.settings), given.setting
        with naming(trace.name):
            _check_request(trace, request, given.has_pairs)
            self._choice = choose(MOLECULE_METHODS, self._data, trace.time[self._first])
        self._team.require_memory(self.memory_per_rank(), f"{trace.name}: the inversion", "Use a smaller basis")
        require_room(self._team, destination.path, self._result_bytes())
        self._pictures = Pictures(
            trace.space, gaussians, auxiliary, given.setting.formulas.fields()[1], not self._data.at_rest
        )
        self._methods = method_attributes(
            dict.fromkeys(self._prefixes, [(self._choice.method.name, self._choice.reason)])
        )

    def memory_per_rank(self) -> float:
        """The values at the points are kept only up to a limit, so beyond that matrices count."""
        size, smooth = self._given.setting.gaussians.size, self._given.setting.auxiliary.size
        dense = not self._given.has_pairs or not (self._data.at_rest or max(self._data.counts) == 1)
        matrices = 4 * (size * max(self._data.counts)) ** 2 + 10 * smooth**2 + 4 * smooth * size**2 * dense
        values = 4e4 * (size**2 + 10 * smooth) * np.sqrt(len(self._given.setting.gaussians.charges)) / self._team.size
        return float(INTERPRETER_BYTES + 8 * matrices + min(8 * values, 2 * KEPT_BYTES))

    def _result_bytes(self) -> float:
        """A picture takes about three bytes a value, once it is compressed."""
        (gaussians, auxiliary, _), frames = self._given.setting, self._last - self._first + 1
        each = 3 * (len(self._names(0)) + 1) * np.prod(self._trace.grid.shape)
        each += 8 * 9 * (gaussians.size**2 + auxiliary.size)
        return float(len(self._prefixes) * -(-frames // (self._request.store_every or 1)) * each)

    def plan(self) -> dict[str, Any]:
        """What `--dry-run` says."""
        frames, (gaussians, auxiliary, _) = self._last - self._first + 1, self._given.setting
        return {
            "basis": f"{gaussians.size} Gaussians, and {auxiliary.size} auxiliary functions",
            "grid of the pictures": " x ".join(map(str, self._trace.grid.shape)),
            "frames": frames,
            "method": f"{self._choice.method.name}, since {self._choice.reason}",
            "memory per rank": f"about {self.memory_per_rank() / 1e9:.2g} GB",
            "output size": size_text(self._result_bytes()),
        }

    def execute(self) -> Any:
        self.checksum, self._molecule = self._given.checksum(), self._given.molecule(self._data)
        return super().execute()

    @property
    def _times(self) -> list[float]:
        return [float(self._data.time[self._state.frame])]

    def _names(self, channel: int) -> list[str]:
        """The fields that are stored."""
        lone, balanced = self._data.counts[channel] == 1, self._choice.method.knows_pairs
        names = ["density", "v_ks", "v_xc", "v_hartree", "resolved", *["v_ks_error"] * self._has_bars]
        names += ["v_x", "v_c"] * lone + ["v_hole", "v_kinetic", "v_response"] * balanced
        names += ["current"] * (not self._data.at_rest) + ["v_ext"] * self._trace.channels[0].moving_external
        names += ["v_c_kinetic", "v_c_interaction" if lone else "v_xc_interaction"] * self._request.parts
        return picked(names, self._request.fields)

    def _store(self, store: Store, channels: Sequence[Solved], iterations: int) -> None:
        for prefix, solved, count in zip(self._prefixes, channels, self._data.counts, strict=True):
            source, frame = solved.source, self._state.frame * (self._trace.alone is None)
            fields = self._state.rated(self._molecule, solved) if self._has_bars else solved.fields
            if self._request.parts:
                fields = fields.changed(parts=np.array([source.centred(each)[0] for each in source.parts(fields)]))
            numbers = figures(self._molecule, solved, fields, self._has_bars)
            numbers |= {"diagnostics/frame": frame, "diagnostics/iterations": iterations}
            numbers |= {EXPANSION + name: values for name, values in fields.expansion.stored().items()}
            readers = {name: attrgetter(name) for name in self._names(source.channel)}
            pictures = self._pictures(fields.expansion, count * self._data.filling, source.time, readers)
            Row(prefix, pictures, numbers).append_to(store)

    def _begin(self, output: Output) -> None:
        trace, store, (gaussians, auxiliary, _) = self._trace, output.store, self._given.setting
        frames, electrons = self._last - self._first + 1, sum(self._data.counts) * self._data.filling
        points = self._team.sum(len(self._molecule.points.places))
        say(
            self._team,
            f"{trace.name}: {frames} frame{'s' * (frames > 1)} of {electrons} electron{'s' * (electrons > 1)} in "
            f"{gaussians.size} Gaussians; {auxiliary.size} auxiliary functions, {points} points",
        )
        warn(self._team, *(warnings := [NO_BARS] * (not self._has_bars)))
        began = self._team.work.iterations
        with self._stopwatch.preparing("the initial state"), naming(trace.name):
            self._state, channels = self._choice.method.begin(self._molecule)
            self._store(store, channels, self._team.work.iterations - began)
        output.describe(trace.interaction, trace.atoms)
        write_setting(store.attrs, store.small, self._given.setting)
        if (static := trace.channels[0].static_external) is not None:
            store.put_field("v_ext", static)
        inherited = (name for name in ("wave_function", "ionisation_energy") if name in trace.reader.data.attrs)
        store.attrs.update({name: attribute(trace.reader.data, name) for name in inherited})
        store.attrs.update(gauge=GAUGE, start_warnings=json.dumps(warnings))
        for channel, solved in zip(trace.channels, channels, strict=True):
            group, readers = f"{channel.prefix}initial/", {"orbitals": methodcaller("orbitals", solved.orbitals)}
            pictures = self._pictures(solved.fields.expansion, channel.occupations.sum(), solved.source.time, readers)
            store.put_field(f"{group}orbitals", pictures["orbitals"])
            store.small[f"{group}occupations"] = channel.occupations
            if solved.orbitals is not None:
                store.small[f"{group}coefficients"] = solved.orbitals
            if solved.levels is not None:
                store.small[f"{group}energies"] = solved.levels[: len(channel.occupations) + EMPTY_LEVELS]

    def _steps(self, output: Output) -> Iterator[tuple[float, str]]:
        while not self._data.at_rest and self._state.frame < self._last:
            began, before = self._team.work.iterations, self._state
            self._state, channels = before.step(self._molecule)
            if self._is_stored(self._state.frame):
                with self._team.unstoppable():
                    self._store(output.store, channels, self._team.work.iterations - began)
            yield self._times[0], ""

    def _save(self, store: Store) -> None:
        store.attrs.update(self._methods)
        numbers = self._state.snapshot() | {"times": self._times, "error_bars": int(self._has_bars)}
        store.small |= {RESTART + name: value for name, value in numbers.items()}

    def _restore(self, reader: Reader) -> bool:
        names = [name for name in dataset_names(reader.data) if name.startswith(RESTART)]
        if f"{RESTART}frame" not in names:
            raise InputError(f"{reader.name}: cannot be resumed: it holds no restart state")
        numbers = {name.removeprefix(RESTART): np.array(reader.data[name][()].tolist()) for name in names}
        self._state = self._choice.method.restored(self._molecule, numbers)
        return bool(numbers["error_bars"])

    def _verdicts(self, data: Any) -> list[str]:
        data.attrs.update(self._methods, solver="MINRES with jacobi")
        return [text for prefix in self._prefixes for text in molecule_warnings(data, prefix)]
