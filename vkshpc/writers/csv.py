"""Tables with commas."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..datasets.result import Result
from ..parallel.backend import Array
from ..space.grid import AXIS_NAMES


def write_csv(result: Result, fields: Sequence[str], steps: Array, output: Path) -> None:
    """One row for each time and point."""
    points, time = result.points.reshape(-1, len(result.axes)).T, result.time
    with open(output, "wb") as file:
        file.write(",".join(["t", *AXIS_NAMES[: len(points)], *fields]).encode() + b"\n")
        for step in steps:
            values = (result.frame(name, step).ravel() for name in fields)
            columns = [np.full(len(points[0]), time[step]), *points, *values]
            np.savetxt(file, np.column_stack(columns), fmt="%.17g", delimiter=",")
