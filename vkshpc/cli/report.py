"""Reports on standard output, as aligned text or JSON."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..parallel.backend import Array, launcher_rank


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        return "  ".join(f"{number:.4e}" for number in value) or "not resolved"
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return "not resolved" if value is None else str(value)


def _lines(facts: Mapping[str, Any], indent: str = "") -> list[str]:
    width, lines = max(map(len, facts), default=0), []
    for name, value in facts.items():
        if isinstance(value, Mapping | list):
            inner = (
                _lines(value, indent + "  ") if isinstance(value, Mapping) else [f"{indent}  {item}" for item in value]
            )
            lines += [indent + name, *inner] if inner else []
        elif _text(value):
            lines.append(f"{indent}{name:{width}}  {_text(value)}")
    return lines


def _listed(values: Any) -> Any:
    """JSON has null for NaN."""
    return np.ma.masked_where(np.not_equal(values, values), values).tolist()


def _cell(value: float | str, digits: int) -> str:
    return value if isinstance(value, str) else "-" if np.isnan(value) else f"{value:.{digits}g}"


def show(facts: Any, as_json: bool) -> None:
    """Print once, not once a rank."""
    if launcher_rank() == 0:
        print(json.dumps(facts, default=_listed) if as_json else "\n".join(_lines(facts)), flush=True)


def show_table(title: str, columns: Mapping[str, Array], digits: int = 5) -> None:
    if launcher_rank() == 0:
        cells = [
            [name.replace("_", " "), *(_cell(value, digits) for value in values)] for name, values in columns.items()
        ]
        widths = [max(map(len, column)) for column in cells]
        rows = ("  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True))
        print(title, *rows, sep="\n", flush=True)
