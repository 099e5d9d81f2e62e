"""The result of a molecule, open on all ranks, and the orbitals that its potential gives in the trace's basis."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..datasets.molecule import stored_fields
from ..errors import naming
from ..molecules.external import FieldMatrix
from ..molecules.fields import Fields
from ..molecules.points import Points
from ..molecules.propagation import propagated
from ..molecules.quadrature import Quadrature
from ..parallel.backend import Array
from ..parallel.team import Team
from ..readers.checks import check_times
from ..space.polynomials import SPLINE_REACH
from ..storage.block_reader import Reader
from ..storage.hdf5 import Origin, dataset, vector
from ..storage.schema import RESULT, channel_prefixes, check_format, read_grid
from ..storage.wave_functions import EXPANSION, read_setting

# A lone orbital is not propagated over an interval in which the potential's error could displace this share of it.
UNREPLAYABLE = 0.1


class Replayed(NamedTuple):
    """`bound` is the density error that the potential's own could have made since the orbitals were last set."""

    matrix: Array
    bound: float
    restarted: bool


class StoredMolecule:
    def __init__(self, team: Team, origin: Origin) -> None:
        self.reader = team.cleanup.enter_context(Reader(team, origin))
        self.name, self.data = self.reader.name, self.reader.data
        with naming(self.name), self.reader.reading("its header"):
            check_format(self.data, RESULT)
            self.setting, self.prefixes, self.grid = (
                read_setting(self.data),
                channel_prefixes(self.data),
                read_grid(self.data),
            )
            self.time = vector(self.data, f"{self.prefixes[0]}time")
            check_times(self.time)
            self.occupations = {prefix: vector(self.data, f"{prefix}initial/occupations") for prefix in self.prefixes}
        self.points = Quadrature(team, self.setting.gaussians, self.setting.auxiliary)

    def fields(self, prefix: str, row: int, points: Points | None = None) -> Fields:
        with naming(self.name), self.reader.reading("its potential"):
            found = stored_fields(self.data, self.setting, points or self.points, prefix, row)
        return found

    def diagnostic(self, prefix: str, name: str) -> Array:
        """Zero if it was not recorded."""
        with naming(self.name):
            name = f"{prefix}diagnostics/{name}"
            return (
                np.array(dataset(self.data, name, self.time.shape)[...], float) if name in self.data else 0 * self.time
            )

    def _orbitals(self, prefix: str, row: int) -> Array:
        """Among the orthonormal functions. A lone one is projected on them."""
        points, name = self.points, f"{prefix}initial/coefficients"
        if name in self.data:
            return points.orthonormal.T @ points.gaussians.overlap @ np.array(self.data[name][()].tolist())
        weighted = points.weights * self.fields(prefix, row).orbitals(None)[0]
        parts = np.array([weighted.real, weighted.imag]).T
        found = points.orthonormal.T @ points.summed(
            lambda patch: patch.functions[0] @ parts[patch.part], points.gaussians.size, 2
        )
        return np.asarray((found @ [[1], [1j]]) / np.linalg.norm(found))

    def replay(self, prefix: str) -> Iterator[Replayed]:
        """At rest the orbitals are the potential's ground state. In time they move under its cubic spline."""
        from scipy.interpolate import CubicSpline

        points, time, frame, occupations = self.points, self.time, self.points.orthonormal, self.occupations[prefix]
        initial, external = (FieldMatrix(points, each) for each in self.setting.formulas.fields())

        @lru_cache(2 * SPLINE_REACH + 2)
        def matrix(row: int) -> Array:
            fields = self.fields(prefix, row)
            own = points.gaussians.core + points.coulomb(fields.expansion.charge)
            return np.asarray(
                frame.T @ (own + points.matrix(fields.v_xc - fields.expansion.constant * (len(time) > 1))) @ frame
            )

        def whole(spline: CubicSpline, now: float) -> Array:
            return np.asarray(spline(now) + frame.T @ external(now) @ frame)

        def replayed(orbitals: Array, bound: float, restarted: bool) -> Replayed:
            return Replayed(frame @ orbitals * occupations @ (frame @ orbitals).conj().T, bound, restarted)

        orbitals, bound, bars = self._orbitals(prefix, 0), 0.0, self.diagnostic(prefix, "typical_error")
        if f"{prefix}current" not in self.data:
            field = external if self.data.attrs.get("static_frame", 0) else initial
            orbitals = points.team.eigh(matrix(0) + frame.T @ field(time[0]) @ frame)[1][:, : len(occupations)]
        yield replayed(orbitals, bound, False)
        lone = not np.any(self.data[f"{prefix}{EXPANSION}kohn_sham"][0])
        for row in range(1, len(time)):
            rows = np.arange(max(row - SPLINE_REACH, 0), min(row + SPLINE_REACH, len(time)))
            spline, (start, end) = CubicSpline(time[rows], [*map(matrix, rows)]), time[row - 1 : row + 1]
            # The spline's error is taken to be its difference from the straight line.
            bent = (spline((start + end) / 2) - (matrix(row - 1) + matrix(row)) / 2) @ orbitals
            bent = np.linalg.norm(bent - orbitals @ (orbitals.conj().T @ bent)) if len(time) > 2 else np.inf
            displaced = points.team.max(float((end - start) * (bars[row - 1] + bars[row] + 2 * bent)))
            if restarted := lone and displaced > UNREPLAYABLE:
                orbitals, bound = self._orbitals(prefix, row), 0.0
            else:
                orbitals, _ = propagated(orbitals, partial(whole, spline), start, end)
                bound += displaced
            yield replayed(orbitals, bound, restarted)
