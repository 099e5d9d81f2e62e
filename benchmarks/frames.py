"""Densities as real calculations and experiments leave them: with few frames, absorbed, or counted."""

from __future__ import annotations

import sys
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vkshpc
from cases import Model, grid
from dynamics import ion
from measure import HERE, invert, python, result_of, table

sys.path.append(str(HERE.parent / "tests"))
import dense


class Pulsed(NamedTuple):
    """Orbitals at rest in a well, and then a pulse along x. It is halved at the centre, which v_ext does not say."""

    well: str
    orbitals: int
    spacing: float
    points: tuple[int, ...]
    field: float
    length: float
    frequency: float
    stop: float
    absorber: tuple[float, float] | None = None  # its width and its height
    kinetic: str = "fd9"

    def external(self, screening: str = "") -> str:
        envelope = f"sin(pi * min(t, {self.length}) / {self.length})^2"
        return f"{self.well} + {self.field} * {envelope} * sin({self.frequency} * t) * x{screening}"

    def model(self) -> Model:
        halves = [self.spacing * (count - 1) / 2 for count in self.points]
        potential = {"external": self.external(" * (1 - 0.5 * exp(-r^2 / 8))")}
        if self.absorber:
            width, height = self.absorber
            walls = (f"max(abs({name}) - {half - width}, 0)^2" for name, half in zip("xyz", halves, strict=False))
            potential["absorber"] = f"{height / width**2} * ({' + '.join(walls)})"
        return {
            "grid": grid(*zip(halves, self.points, strict=True)) | {"kinetic": self.kinetic},
            "time": {"step": 0.05, "stop": self.stop},
            "potential": potential,
            "electrons": {"occupations": [2] * self.orbitals},
        }


WELL = Pulsed("0.2 * x^2 + 0.003 * x^4 + 0.4 * exp(-(x - 0.5)^2)", 2, 0.3, (49,), 0.4, 20, 0.7, 20)
ABSORBED = Pulsed("-1 / sqrt(x^2 + 1)", 1, 0.3, (201,), 0.1, 50, 0.8, 80, (10, 0.4))
DOTS = "-2.4 * exp(-((x - 1.6)^2 + y^2) / 7) - 2 * exp(-((x + 2)^2 + (y - 0.6)^2) / 6)"
DOT = Pulsed(DOTS, 3, 0.45, (56, 48), 0.08, 30, 0.5, 30)
IONS = f"{ion(1.8, 0, 0.2, 0)} {ion(0.8, 1.5, -0.9, 0)} {ion(0.8, -1.5, -0.9, 0.1)}"
# The system, every how many frames are kept, the shots, and the ranks.
CASES = {
    "well": [(WELL, 5, 0, 1), (WELL, 10, 0, 1), (WELL, 5, 10**6, 1), (WELL, 5, 10**4, 1)],
    "absorbed": [(ABSORBED, 5, 0, 1)],
    "ionised": [(Pulsed("-2 / sqrt(x^2 + 1)", 2, 0.4, (376,), 0.08, 60, 0.2, 60, None, "sinc"), 10, 0, 1)],
    "dot": [(DOT, 10, 0, 1), (DOT._replace(stop=12), 5, 10**6, 1)],
    "atom": [(Pulsed("-1 / sqrt(r^2 + 0.64)", 1, 0.5, (120, 90), 0.06, 30, 0.4, 40), 10, 0, 1)],
    "molecule": [(Pulsed(IONS, 4, 0.55, (36, 34, 30), 0.03, 16, 0.6, 16, (3, 0.5)), 10, 0, 2)],
}


def thinned(system: Pulsed, every: int, shots: int) -> tuple[vkshpc.Trace, np.ndarray, np.ndarray]:
    """The trace, and the true potential and density at its frames."""
    source, kept = vkshpc.simulate(system.model()), slice(None, None, every)
    measured = vkshpc.simulate(system.model() | {"measurement": {"shots": shots}}) if shots else source
    given = {"v_ext": system.external(), "kinetic": system.kinetic, "shots": shots or None}
    given |= {"absorber": source.read("absorber") if system.absorber else None, "occupations": [2] * system.orbitals}
    trace = vkshpc.Trace(measured.density[kept], source.axes, source.time[kept], **given)
    return trace, source.read("v_ext")[kept], source.density[kept]


def _row(trace: vkshpc.Trace, answer: np.ndarray, density: np.ndarray, path: Path, ranks: int) -> list[object]:
    trace.save(path, overwrite=True)
    seconds, result = invert(path, "--error-bars", "on", ranks=ranks), vkshpc.Result(result_of(path))
    forward = python("-m", "vkshpc", "verify", path, result_of(path), "-q", ranks=ranks)[0]
    found = dense.honesty(result.v_ks[result.frames], result.v_ks_error[result.frames], answer, density)
    misfit = abs(result.density[result.frames] - density).reshape(len(density), -1).sum(1).max() / density[0].sum()
    figures = misfit, *(found[name] for name in ("potential", "typical", "missed", "unresolved"))
    return [*(f"{value:.0e}".replace("0e+00", "0") for value in figures), seconds, seconds / forward]


HEADER = ["density", "potential", "typical", "missed", "unresolved", "s", "over `verify`"]


def frames(options: Namespace) -> None:
    rows = []
    for name, cases in CASES.items():
        for system, every, shots, ranks in cases:
            path, shape = options.folder / f"{name}-{every}-{shots}.h5", " x ".join(map(str, system.points))
            figures = _row(*thinned(system, every, shots), path, ranks)
            rows.append([name, shape, 0.05 * every, f"{shots:.0e}" if shots else "", *figures])
    table(["case", "points", "frames apart", "shots", *HEADER], rows)


def water(options: Namespace) -> None:
    """300 steps of GPAW, stored at every 20th."""
    if not find_spec("gpaw"):
        print("not run: needs GPAW\n")
        return
    sys.path.append(str(HERE.parent / "examples"))
    from from_gpaw import kicked

    trace, (v_ks, _), theirs = kicked("H2O", 300, 20)
    trace.save(path := options.folder / "water.h5", overwrite=True)
    one, two = invert(path), invert(path, ranks=2)
    table(["GPAW, s", "vkshpc, s", "over GPAW", "two ranks, times as fast"], [[theirs, one, one / theirs, one / two]])
    table(HEADER, [_row(trace, v_ks, trace.density, path, 2)])
