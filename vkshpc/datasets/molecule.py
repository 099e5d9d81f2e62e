"""The fields of a molecule's trace or result at any points, from what it holds in its Gaussian basis."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..molecules.fields import Expansion, Fields
from ..molecules.points import VANISHING, Points, batches
from ..parallel.backend import Array
from ..potentials.formula import values_at
from ..storage.hdf5 import vector
from ..storage.wave_functions import EXPANSION, REDUCED, Setting, read_row


def stored_fields(data: Any, setting: Setting, points: Points, prefix: str, row: int) -> Fields:
    """Of a trace, only the density and v_ext mean anything."""
    size, gaussians = setting.gaussians.size, setting.gaussians
    if f"{prefix}{EXPANSION}one_body" in data:
        shapes = Expansion.of(points, np.zeros((size, size)))._asdict()
        expansion = Expansion(
            *(read_row(data, prefix + EXPANSION + name, row, each.shape) for name, each in shapes.items())
        )
    else:
        expansion = Expansion.of(points, read_row(data, f"{prefix}{REDUCED}one_body", row, (size, size)))
    time = float(data[f"{prefix}time" if f"{prefix}time" in data else "time"][row])

    def external() -> Array:
        return gaussians.attraction_at(points.places, VANISHING) + values_at(
            setting.formulas.fields()[1], points.places, time
        )

    return Fields(points, expansion, vector(data, f"{prefix}initial/occupations").sum(), external)


def fields_at(data: Any, setting: Setting, prefix: str, name: str, rows: Iterable[int], places: Array) -> Array:
    found = [
        np.array([getattr(stored_fields(data, setting, points, prefix, row), name) for row in rows])
        for points in batches(*setting[:2], places, f"{prefix}current" in data)
    ]
    return np.concatenate(found, -1)
