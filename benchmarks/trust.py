"""How well the error bars describe the true error and what they cost, and static inversions of distant wells."""

from __future__ import annotations

import sys
import time
from argparse import Namespace

import h5py
import numpy as np

import vkshpc
from cases import Model, coupled, driven, grid, trap, write_trace
from dynamics import MODELS
from measure import HERE, invert, result_of, table

sys.path.append(str(HERE.parent / "tests"))
import dense

STREAMS: Model = {
    "grid": {"x": {"from": 0, "to": "4 * pi * 31 / 32", "points": 32}, "kinetic": "fourier"},
    "time": {"step": 0.05, "stop": 150},
    "potential": {"external": "0.02 * cos(x / 2) * sin(0.4 * t)^2"},
    "electrons": {"occupations": [1, 1], "orbitals": ["exp(i * x / 2)", "exp(-i * x / 2)"]},
}


def _figures(trace: vkshpc.Trace, result: vkshpc.Result, answer: np.ndarray) -> list[str]:
    found = dense.honesty(result.v_ks[result.frames], result.v_ks_error[result.frames], answer, trace.density)
    return [
        f"{found[name]:.0e}".replace("0e+00", "0") for name in ("potential", "bar", "missed", "masked", "unresolved")
    ]


def bars(options: Namespace) -> None:
    models = {
        "driven": driven(),
        "noisy": driven() | {"time": {"step": 0.02, "stop": 3}},
        "streams": STREAMS,
        "coupled": coupled(),
        "trap": trap(),
    }
    rows = []
    for name, model in (
        models | {name: MODELS[name] for name in ("laser", "ionise", "chain", "dot", "molecule")}
    ).items():
        path = options.folder / f"{name}.h5"
        if not path.exists() and name == "noisy":
            with h5py.File(write_trace(model, path), "r+") as file:
                del file["density_dot"], file["density_ddot"]
                file["density"][...] *= 1 + 1e-3 * np.random.default_rng(0).normal(size=file["density"].shape)
        trace = vkshpc.Trace.open(write_trace(model, path))
        without, seconds = invert(path), invert(path, "--error-bars", "on")
        rows.append([name, *_figures(trace, vkshpc.Result(result_of(path)), trace.read("answer")), seconds / without])
    table(["case", "potential", "bar", "missed", "masked", "unresolved", "time, on / off"], rows)


def _wells(distance: float, occupations: list[int], dimension: int) -> Model:
    others, depth = " + y^2 + z^2" * (dimension == 3), 2 if dimension == 3 else 1
    wells = (f"- {depth * z} / sqrt((x - {at})^2{others} + 1)" for z, at in ((1, -distance / 2), (1.3, distance / 2)))
    return {
        "grid": grid((22, 147)) if dimension == 1 else grid((11, 45), (6, 25), (6, 25)) | {"kinetic": "fd9"},
        "time": {"step": 1, "stop": 0},
        "potential": {"external": " ".join(wells)},
        "electrons": {"occupations": occupations},
    }


def static(options: Namespace) -> None:
    rows = []
    for distance, count, dimension in ((6, 2, 1), (14, 2, 1), (10, 3, 1), (14, 4, 1), (10, 2, 3)):
        source = vkshpc.simulate(_wells(distance, [2] * count, dimension))
        trace = vkshpc.Trace(source.density, source.axes, occupations=[2] * count, kinetic=source.attributes["kinetic"])
        seconds = []
        for error_bars in (False, True):
            began = time.perf_counter()
            result = vkshpc.invert(trace, error_bars=error_bars)
            seconds.append(time.perf_counter() - began)
        figures = _figures(trace, result, source.read("v_ext"))[:2]
        rows.append([f"{dimension}D", distance, count, *figures, seconds[1] / seconds[0]])
    table(["grid", "bohr apart", "orbitals", "potential", "bar", "time, on / off"], rows)
