"""Small densities, and the files that other programs would make of them."""

import numpy as np
import pandas as pd

AXES = (np.linspace(-3, 3, 7), np.linspace(-2, 3, 6), np.linspace(-2, 2.4, 5))
X, TIMES = np.linspace(-4, 4, 17), 0.25 * np.arange(4)
SPACED = ("--dt", 0.25, "--spacing", 0.5)


def blob(axes, frame):
    field = np.exp(-sum((axis - 0.1 * frame * (k + 1)) ** 2 for k, axis in enumerate(np.ix_(*axes))))
    return 2 * field / field.sum() / np.prod([axis[1] - axis[0] for axis in axes])


VOLUMES, LINES = (np.array([blob(axes, frame) for frame in range(4)]) for axes in (AXES, (X,)))


def cube(values, atoms="    1", after="1 1.0 0.0 0.0 0.0\n", per_line=6, spell="{:13.5E}".format):
    steps = np.diag([axis[1] - axis[0] for axis in AXES])
    rows = [
        f"{atoms} -3.0 -2.0 -2.0",
        *(f"{n} " + " ".join(f"{v:.6f}" for v in row) for n, row in zip(values.shape, steps, strict=True)),
    ]
    words = [spell(value) for value in values.ravel()]
    body = [" ".join(words[k : k + per_line]) for k in range(0, len(words), per_line)]
    return "title\n\n" + "\n".join(rows) + "\n" + after + "\n".join(body) + "\n"


def long_table(**names):
    return pd.DataFrame({"t": TIMES.repeat(17), "x": np.tile(X, 4), "n": LINES.ravel()}).rename(columns=names)


def check(trace, density, axes, rtol=1e-5):
    np.testing.assert_allclose(trace.density, density, rtol=rtol)
    np.testing.assert_allclose(trace.time, TIMES[: len(density)], atol=1e-12)
    for found, wanted in zip(trace.axes, axes, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
