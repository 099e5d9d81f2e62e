"""What noise costs, and how the two schemes compare."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

import vkshpc
from cases import driven, potential_errors, write_trace
from measure import invert, result_of, table


def noise(options: Namespace) -> None:
    source, rows = vkshpc.simulate(driven()), []
    clean, random = source.density[::4], np.random.default_rng(0)
    densities = {
        f"{level:g}": clean * (1 + level * random.normal(size=clean.shape))
        for level in 10.0 ** np.array([-12, -9, -6, -5, -4, -3])
    }
    densities["six digits"] = np.vectorize(lambda value: float(f"{value:.5e}"))(clean)
    densities["six decimals"] = clean.round(6)
    for name, density in densities.items():
        trace = vkshpc.Trace(density, source.axes, source.time[::4], occupations=[1, 1, 1])
        result = vkshpc.invert(trace)
        errors = potential_errors(trace, result, source.read("v_ext")[::4])
        rows.append(
            [
                name,
                *(f"{value:.0e}" for value in (vkshpc.verify(trace, result).replay, np.median(errors), errors.max())),
            ]
        )
    table(["relative noise", "replay", "potential, median frame", "potential, worst frame"], rows)


def schemes(options: Namespace) -> None:
    rows = []
    for name, model in (("wavepacket", "wavepacket"), ("driven", driven(200))):
        trace = vkshpc.Trace.open(path := write_trace(model, options.folder / f"{name}.h5"))
        for scheme in ("default", "paper"):
            seconds, result = invert(path, "--scheme", scheme), vkshpc.Result(result_of(path))
            errors = potential_errors(trace, result, trace.read("answer"))
            figures = (vkshpc.verify(trace, result).replay, errors[len(errors) // 2], errors[-1], errors.max())
            rows.append(
                [
                    name,
                    scheme,
                    *(f"{value:.0e}" for value in (*figures, result.read("diagnostics/orthonormality").max())),
                    seconds,
                ]
            )
    table(["case", "scheme", "replay", "potential midway", "at the end", "worst frame", "orthonormality", "s"], rows)
