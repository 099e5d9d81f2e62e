"""Reports on standard output, as aligned text or JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..parallel.backend import launcher_rank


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


def show(facts: Any, as_json: bool) -> None:
    """Print once, not once a rank."""
    if launcher_rank() == 0:
        text = (
            json.dumps(facts, default=lambda array: np.asarray(array).tolist()) if as_json else "\n".join(_lines(facts))
        )
        print(text, flush=True)
