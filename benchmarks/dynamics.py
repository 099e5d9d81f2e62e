"""The field's long and driven problems, at full length."""

from __future__ import annotations

import sys
from argparse import Namespace

import h5py
import numpy as np

import vkshpc
from cases import Model, grid, potential_errors, write_trace
from measure import HERE, invert, result_of, table


def _pulsed(well: str, field: str, occupations: list[int], half: float, points: int, stop: float) -> Model:
    return {
        "grid": grid((half, points)),
        "time": {"step": 0.05, "stop": stop},
        "potential": {"external": f"{well} + x * sin(pi * t / {stop})^2 * {field}"},
        "electrons": {"occupations": occupations},
    }


def ion(charge: float, x: float, y: float, z: float) -> str:
    distance = f"sqrt((x - {x})^2 + (y - {y})^2 + (z - {z})^2 + 1e-24)"
    return f"-{charge} * erf({distance} / 1.1) / {distance}"


ATOMS = " ".join(f"- 1 / sqrt((x - {place})^2 + 1)" for place in (-4.5, -1.5, 1.5, 4.5))
DOT = "0.25 * x^2 + 0.32 * y^2 + 0.6 * exp(-((x - 0.5)^2 + y^2) / 2)"
MODELS: dict[str, Model | str] = {
    "chain": _pulsed(ATOMS, "0.02 * sin(0.25 * t)", [2] * 4, 30, 201, 100),
    "laser": _pulsed("-1 / sqrt(x^2 + 2)", "0.08 * sin(0.2 * t)", [1], 75, 376, 60),
    "ionise": _pulsed("-2 / sqrt(x^2 + 1)", "0.08 * sin(0.2 * t)", [2, 2], 75, 376, 60),
    **{name: name for name in ("beat", "scattering", "rabi", "charge_transfer")},
    "dot": {
        "grid": grid((8, 41), (7.5, 39)),
        "time": {"step": 0.025, "stop": 20},
        "potential": {"external": f"{DOT} + 0.1 * sin(0.9 * t) * x + 0.03 * sin(0.6 * t)^2 * x * y"},
        "electrons": {"occupations": [2] * 3},
    },
    "molecule": {
        "grid": grid(*((0.55 * (points - 1) / 2, points) for points in (32, 30, 28))) | {"kinetic": "fd9"},
        "time": {"step": 0.04, "stop": 10},
        "potential": {"external": ion(1.8, 0, 0.2, 0) + ion(0.8, 1.5, -0.9, 0) + ion(0.8, -1.5, -0.9, 0.1)},
        "electrons": {"occupations": [2] * 4, "phase": "0.02 * (x + y)"},
    },
}


def hard(options: Namespace) -> None:
    rows = []
    for name, model in MODELS.items():
        path = write_trace(model, options.folder / f"{name}.h5")
        (bare := path.with_stem(f"{name}_bare")).write_bytes(path.read_bytes())
        with h5py.File(bare, "r+") as file:
            for dataset in ("density_dot", "density_ddot", "initial/orbitals"):
                file.pop(dataset, None)
        row = [name]
        for each in (path, bare):
            seconds, trace, result = invert(each), vkshpc.Trace.open(each), vkshpc.Result(result_of(each))
            errors = "" if model == name else f", {potential_errors(trace, result, trace.read('answer')).max():.0e}"
            row += [f"{vkshpc.verify(trace, result).replay:.0e}{errors}", seconds]
        rows.append(row)
    table(["case", "replay, potential", "s", "from the density alone", "s"], rows)


def formula(options: Namespace) -> None:
    """v_ks against the closed form for one orbital, across necks too, while the density is clear of the box's edge."""
    sys.path.append(str(HERE.parent / "tests"))
    import dense

    rows = []
    for name in ("beat", "scattering"):
        trace = vkshpc.Trace.open(path := write_trace(name, options.folder / f"{name}.h5"))
        result, errors = vkshpc.invert(trace), []
        fields = zip(*(trace.read(f"density{order}") for order in ("", "_dot", "_ddot")), strict=True)
        for v, (n, rate, acceleration) in zip(result.v_ks[result.frames], fields, strict=True):
            first, last = np.flatnonzero(n > 1e-3 * n.max())[[0, -1]]
            if n[first:last].min() > 1e-5 * n.max() > 10 * max(n[0], n[-1]):
                exact = dense.one_orbital_potential(*trace.axes, n, rate, acceleration)[0]
                errors.append(dense.potential_error(v[None], exact, n[None]))
        rows.append(
            [path.stem, f"{len(errors)} of {len(trace.time)}", f"{np.median(errors):.0e}", f"{max(errors):.0e}"]
        )
    table(["case", "frames compared", "median frame", "worst frame"], rows)
