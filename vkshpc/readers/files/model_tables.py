"""The tables that all kinds of model share."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, suggestion
from ...parallel.backend import Array
from ...potentials.formula import space_time
from ...reference.model import Superposition
from ...space.grid import AXIS_NAMES

MODEL_VERSION = 1
MOST_SITES, MOST_FRAMES, MOST_LEVELS = 8192, 10**7, 200


class Table:
    """A table that knows its keys, so that a mistyped one is an error."""

    def __init__(self, values: Any, name: str, *known: str) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{name}: must be a table, not {values!r}")
        self.values, self.prefix = values, f"{name}." if name else ""
        for key in values:
            if known and key not in known:
                raise InputError(f"unknown key '{self.prefix}{key}'; {suggestion(str(key), known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self.values and default is None:
            raise InputError(f"key '{self.prefix}{key}' is missing")
        return self.values.get(key, default)

    def table(self, key: str, *known: str, default: Any = None) -> Table:
        return Table(self.get(key, default), self.prefix + key, *known)

    def number(self, key: str, parameters: Mapping[str, float], default: float | None = None) -> float:
        """A number, or a formula without variables such as "pi / 1600"."""
        return constant(self.get(key, default), self.prefix + key, parameters)

    def array(self, key: str) -> list[Any]:
        if not isinstance(values := self.get(key), list | tuple | np.ndarray) or not len(values):
            raise InputError(f"{self.prefix}{key}: must be a list that is not empty")
        return list(values)


def constant(value: Any, name: str, parameters: Mapping[str, float]) -> float:
    formula = space_time(value, name, 0, parameters)
    if formula.moves or not np.isfinite(result := formula.function(0.0)) or np.imag(result):
        raise InputError(f"{name}: must be a finite real number, not {value!r}")
    return float(np.real(result))


def axis_of(grid: Table, name: str, parameters: Mapping[str, float]) -> Array:
    axis = grid.table(name, "from", "to", "points")
    points = axis.number("points", parameters)
    if points != int(points) or not 2 <= points <= MOST_SITES:
        raise InputError(f"grid.{name}.points: must be a whole number from 2 to {MOST_SITES}, not {points:g}")
    return np.linspace(axis.number("from", parameters), axis.number("to", parameters), int(points))


def times_of(time: Table, parameters: Mapping[str, float], stop: float | None) -> Array:
    start, step = time.number("start", parameters, 0.0), time.number("step", parameters)
    return even_times(start, time.number("stop", parameters) if stop is None else stop, step)


def even_times(start: float, stop: float, step: float) -> Array:
    if not (step > 0 and stop >= start):
        raise InputError(f"time: needs step > 0 and stop >= start, not start {start:g}, step {step:g}, stop {stop:g}")
    if (stop - start) / step > MOST_FRAMES:
        raise InputError(f"time: {(stop - start) / step:.3g} frames are more than the limit of {MOST_FRAMES}")
    return start + step * np.arange(int((stop - start) / step + 1e-6) + 1)


def superposition_of(table: Table, parameters: Mapping[str, float], most: int) -> Superposition:
    levels = [constant(level, table.prefix + "levels", parameters) for level in table.array("levels")]
    if len({*levels}) < len(levels) or any(level not in range(most) for level in levels):
        raise InputError(f"{table.prefix}levels: must be different whole numbers from 0 to {most - 1}")
    name, given = table.prefix + "amplitudes", table.array("amplitudes") if "amplitudes" in table else [1] * len(levels)
    formulas = [space_time(value, name, 0, parameters) for value in given]
    amplitudes = np.array([formula.function(0.0) for formula in formulas], complex)
    if (
        len(given) != len(levels)
        or any(formula.moves for formula in formulas)
        or not 0 < np.linalg.norm(amplitudes) < np.inf
    ):
        raise InputError(f"{name}: must be one finite number a level, and not all zero")
    return Superposition(tuple(map(int, levels)), tuple(amplitudes))


def checksum_of(values: Any) -> str:
    def canonical(value: Any) -> Any:
        if isinstance(value, Mapping):
            return [(key, canonical(item)) for key, item in sorted(value.items())]
        if isinstance(value, list | tuple):
            return [canonical(item) for item in value]
        return getattr(value, "__qualname__", value)

    return hashlib.sha256(repr(canonical(values)).encode()).hexdigest()[:32]


def model_text(values: Mapping[str, Any]) -> str:
    """As JSON. A Python function is there by its name alone."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        return (
            value.tolist() if isinstance(value, np.ndarray | np.generic) else getattr(value, "__qualname__", str(value))
        )

    return json.dumps(values, default=plain)


def parameters_of(top: Table) -> dict[str, float]:
    """It also checks the model's version."""
    if top.number("version", {}, MODEL_VERSION) > MODEL_VERSION:
        raise InputError(
            f"model version {top.get('version')} is newer than this vkshpc reads ({MODEL_VERSION}); upgrade vkshpc"
        )
    parameters: dict[str, float] = {}
    for name, value in top.table("parameters", default={}).values.items():
        if name in (*AXIS_NAMES, "r", "t", "i", "pi"):
            raise InputError(f"parameters.{name}: this name has a meaning in formulas already")
        parameters[name] = constant(value, f"parameters.{name}", parameters)
    return parameters
