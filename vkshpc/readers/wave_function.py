"""The trace of a molecule in a Gaussian basis: how it is made from density matrices, and how it is read."""

import hashlib
from collections.abc import Iterable, Sequence
from itertools import count
from operator import attrgetter
from typing import Any

import numpy as np

from ..basis.gaussians import Gaussians
from ..errors import InputError, naming
from ..inversion.settings import Settings
from ..molecules.auxiliary import Auxiliary
from ..molecules.fields import Expansion
from ..molecules.pairs import Matrices, Reduced, Reducer
from ..molecules.picture import Pictures, picture_grid
from ..molecules.problem import Molecule, MoleculeData
from ..molecules.quadrature import Quadrature
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.atoms import Atom
from ..potentials.formula import Formulas
from ..potentials.interaction import Interaction
from ..space.space import Space
from ..storage.block_writer import MemoryStore, Store
from ..storage.hdf5 import Arrays, attribute, number_attribute
from ..storage.schema import SPINS, TRACE, stamp, write_system
from ..storage.wave_functions import REDUCED, Setting, read_row, read_setting, write_setting
from .checks import check_times
from .density_matrices import checked_matrices, checked_orbitals
from .trace import OpenTrace

COULOMB = Interaction("coulomb", periodic=False)
# An all-electron basis gives the bare heaviest nucleus at least this share of its binding energy.
HAS_CORE = 0.8


def check_cores(gaussians: Gaussians) -> None:
    frame = gaussians.orthonormal()
    if (
        not gaussians.charges.any()
        or np.linalg.eigvalsh(frame.T @ gaussians.core @ frame)[0] > -HAS_CORE * gaussians.charges.max() ** 2 / 2
    ):
        raise InputError(
            "basis: has no functions for a 1s shell. All electrons are needed here, without pseudopotentials"
        )


class Recorder:
    """Writes a trace. `space` is that of the pictures, and `counts` are the orbitals of each channel."""

    def __init__(
        self, space: Space, points: Quadrature, formulas: Formulas, counts: Sequence[int], filling: int
    ) -> None:
        self._space, self._points, self._counts, self._filling = space, points, counts, filling
        self._setting, self._external = Setting(points.gaussians, points.auxiliary, formulas), formulas.fields()[1]
        self._pictures = Pictures(space, points.gaussians, points.auxiliary, self._external, True)
        self._prefixes = [f"{spin}/" for spin in SPINS][: len(counts)] if filling == 1 else [""]
        self._reducer: Reducer | None = None

    def _picture(self, name: str, time: float, matrix: Array) -> Array:
        return self._pictures(Expansion.of(self._points, matrix), 0, time, {name: attrgetter(name)})[name]

    def describe(self, store: Store, source: str) -> None:
        gaussians = self._points.gaussians
        atoms = [
            Atom(int(z), float(z), tuple(at)) for z, at in zip(gaussians.charges, gaussians.positions, strict=True)
        ]
        write_system(store.attrs, store.small, self._space.grid, COULOMB, atoms)
        write_setting(store.attrs, store.small, self._setting)
        store.attrs["wave_function"] = source
        for prefix, orbitals in zip(self._prefixes, self._counts, strict=True):
            store.small[f"{prefix}initial/occupations"] = np.full(orbitals, float(self._filling))
        if not self._external.moves:
            store.put_field("v_ext", self._picture("v_ext", 0.0, gaussians.overlap))

    def record(
        self, store: Store, time: float, orbitals: Array, channels: Sequence[Matrices], pairs: bool = True
    ) -> None:
        """Without `pairs`, the one-body matrices are all that is known."""
        if self._reducer is None or not np.array_equal(orbitals, self._reducer.orbitals):
            self._reducer = Reducer(self._points, orbitals, self._filling)
        rows = (
            [each._asdict() for each in self._reducer(channels)]
            if pairs
            else [{"one_body": orbitals @ each.one @ orbitals.T} for each in channels]
        )
        store.rows["time"].append(time)
        for prefix, row in zip(self._prefixes, rows, strict=True):
            for name, values in row.items():
                store.rows[prefix + REDUCED + name].append(values.astype(complex if values.ndim == 2 else float))
            store.rows[f"{prefix}dipole"].append(self._points.gaussians.dipole(row["one_body"]))
            store.append_field(f"{prefix}density", self._picture("density", time, row["one_body"]))
        if self._external.moves:
            store.append_field("v_ext", self._picture("v_ext", time, rows[0]["one_body"]))


def molecule_trace(
    team: Team,
    gaussians: Gaussians,
    frames: Iterable[Any],
    time: Array,
    orbitals: Any = None,
    field: Any = None,
    ionisation: float | None = None,
) -> Arrays:
    """From pairs of density matrices. Only the first rank's are read, and only one frame is held at a time."""
    check_times(time)
    check_cores(gaussians)
    if ionisation is not None and not (isinstance(ionisation, int | float) and 0 < ionisation < np.inf):
        raise InputError(f"ionisation_energy: must be a positive number of Hartree, not {ionisation!r}")
    formulas, space = (
        Formulas.of(0 if field is None else field, "field"),
        Space(team, picture_grid(gaussians, len(time) > 1)),
    )
    points, store = Quadrature(team, gaussians, Auxiliary.around(gaussians)), MemoryStore(space.layout)
    remaining, first = iter(frames if team.rank == 0 else ()), None

    def next_frame(number: int) -> Any:
        if (frame := next(remaining, None)) is None or number == len(time):
            if (frame is None) != (number == len(time)):
                raise InputError(f"time: lists {len(time)} times, but there are {'more' if frame else number} frames")
            return None
        if not isinstance(frame, tuple | list) or len(frame) not in (2, 3):
            raise InputError("frames: each must be (one_body, two_body), or (one_body, two_body, orbitals)")
        if frame[1] is None and len(time) > 1:
            raise InputError("with all electrons, a density alone can only be at rest; give each frame's two_body too")
        with naming(f"frame {number}"):
            own = frame[2] if len(frame) == 3 else orbitals
            own = None if own is None else checked_orbitals(gaussians, own)
            return *checked_matrices(gaussians, points.orthonormal, own, *frame[:2]), frame[1] is not None

    def failure(error: Exception) -> InputError:
        return InputError(f"frames: the next one has failed with {error!r}")

    for number in count():
        if (frame := team.on_root(lambda: next_frame(number), failure)) is None:  # noqa: B023
            break
        columns, channels, by_spin, pairs = frame
        kind = [round(each.one.trace().real / (2 - by_spin)) for each in channels], 2 - by_spin
        if first is None:
            first, recorder = kind, Recorder(space, points, formulas, *kind)
            recorder.describe(store, "given" if pairs else "density alone")
        if kind != first:
            raise InputError(f"frame {number}: its electrons or spins are not those of the first frame")
        recorder.record(store, float(time[number]), columns, channels, pairs)
    store.attrs.update(
        stamp(TRACE, beyond_grids=True), **({} if ionisation is None else {"ionisation_energy": float(ionisation)})
    )
    return store.arrays()


class OpenWaveFunction:
    """The part of an open trace that is in its Gaussian basis."""

    def __init__(self, trace: OpenTrace) -> None:
        self._trace, self._data, self.prefixes = trace, trace.reader.data, [each.prefix for each in trace.channels]
        with naming(trace.name), trace.reader.reading("its basis"):
            self.setting, self.time = read_setting(self._data), np.array(self._data["time"][...], float)
            self.has_pairs = f"{self.prefixes[0]}{REDUCED}fock" in self._data

    def read(self, frame: int) -> list[Reduced]:
        size, smooth = self.setting.gaussians.size, self.setting.auxiliary.size
        shapes = dict(zip(Reduced._fields, ((size, size), (size, size), (smooth,), (smooth,)), strict=True))

        def row(prefix: str, name: str) -> Array:
            stored = self.has_pairs or name == "one_body"
            return (
                read_row(self._data, prefix + REDUCED + name, frame, shapes[name]) if stored else np.zeros(shapes[name])
            )

        with naming(self._trace.name), self._trace.reader.reading("its wave function"):
            found = [Reduced(*(row(prefix, name) for name in shapes)) for prefix in self.prefixes]
            for each, channel in zip(found, self._trace.channels, strict=True):
                electrons = np.vdot(self.setting.gaussians.overlap, each.one_body).real
                if abs(electrons / channel.occupations.sum() - 1) > 1e-3:
                    raise InputError(
                        f"{channel.prefix}{REDUCED}one_body: holds {electrons:.6g} electrons in frame {frame}"
                    )
        return found

    def checksum(self) -> str:
        digest = hashlib.sha256(self.time.tobytes() + str(attribute(self._data, "fields")).encode())
        for frame in range(len(self.time)):
            for values in (values for channel in self.read(frame) for values in channel):
                digest.update(values.tobytes())
        return digest.hexdigest()[:32]

    def data(self, first: int, settings: Settings) -> MoleculeData:
        """A single frame is at rest, unless `simulate` has made it from excited states."""
        alone, occupations = self._trace.alone, [each.occupations for each in self._trace.channels]
        at_rest = alone is not None or (len(self.time) == 1 and not number_attribute(self._data, "moving", 0))
        counts, filling = [*map(len, occupations)], round(occupations[0][0])
        return MoleculeData(
            self.time, first if alone is None else alone, counts, filling, self.has_pairs, at_rest, settings
        )

    def molecule(self, data: MoleculeData) -> Molecule:
        points = Quadrature(self._trace.space.team, self.setting.gaussians, self.setting.auxiliary)
        with naming(self._trace.name):
            stated = number_attribute(self._data, "ionisation_energy", 0) or None
            return Molecule(data, points, self.read, self.setting.formulas.fields(), stated)
