"""Halve and double each named constant of the inversion, and see what that does to cases that are not quadratic."""

from __future__ import annotations

import ast
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import vkshpc
from cases import driven, potential_errors
from frames import WELL, Pulsed, thinned
from measure import table

PACKAGE = Path(vkshpc.__file__).parent
# These follow from a formula, or lay out an array, and so have no other value.
EXACT = {"START", "HISTORY", "NOISE"}
# An error counts from here on, since below it round-off decides.
LEAST_ERROR = 1e-7


def named_constants(folder: Path) -> Iterator[tuple[str, str]]:
    """The module and the name of each number that is set at the top of a file."""
    for path in sorted(folder.rglob("*.py")):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        targets = [
            target
            for node in ast.parse(path.read_text()).body
            if isinstance(node, ast.Assign)
            for target in node.targets
        ]
        for name in (node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)):
            if name not in EXACT and type(getattr(sys.modules.get(module), name, None)) in (int, float):
                yield module, name


@contextmanager
def scaled(module: str, name: str, factor: float) -> Iterator[None]:
    """In its own module, and in all that have imported it."""
    value = getattr(sys.modules[module], name)
    holders = [
        each for key, each in sys.modules.items() if key.startswith("vkshpc.") and getattr(each, name, None) is value
    ]
    try:
        for holder in holders:
            setattr(holder, name, max(round(value * factor), 1) if isinstance(value, int) else value * factor)
        yield
    finally:
        for holder in holders:
            setattr(holder, name, value)


def _cases() -> dict[str, tuple[vkshpc.Trace, np.ndarray]]:
    source, well = vkshpc.simulate(driven(100)), WELL._replace(stop=7)
    plane = Pulsed("0.2 * x^2 + 0.26 * y^2 + 0.4 * exp(-(x - 0.5)^2 - y^2)", 2, 0.6, (19, 17), 0.3, 6, 0.7, 1.5)
    return {
        "driven": (vkshpc.Trace(source.density, source.axes, source.time, occupations=[1, 1, 1]), source.read("v_ext")),
        "far frames": thinned(well, 5, 0)[:2],
        "counts": thinned(well, 5, 10**6)[:2],
        "plane": thinned(plane, 1, 0)[:2],
        "far frames in a plane": thinned(plane, 6, 0)[:2],
    }


def _errors(cases: dict[str, tuple[vkshpc.Trace, np.ndarray]]) -> np.ndarray:
    """The worst error of the potential in each. It is infinite where the run fails."""
    errors = []
    for trace, answer in cases.values():
        try:
            errors.append(potential_errors(trace, vkshpc.invert(trace, error_bars=False), answer).max())
        except vkshpc.VkshpcError:
            errors.append(np.inf)
    return np.maximum(errors, LEAST_ERROR)


def constants(options: Namespace) -> None:
    logging.getLogger("vkshpc").setLevel(logging.ERROR)
    usual, rows = _errors(cases := _cases()), []
    for module, name in named_constants(PACKAGE / "inversion" / options.within):
        for factor in (0.5, 2):
            with scaled(module, name, factor):
                growth = _errors(cases) / usual
            rows.append(
                [
                    f"{module.removeprefix('vkshpc.inversion.')}.{name}",
                    factor,
                    [*cases][growth.argmax()],
                    float(growth.max()),
                ]
            )
    print(f"{len(rows) // 2} constants\n")
    table(["constant", "times", "worst case", "error over the usual"], sorted(rows, key=lambda row: -row[-1])[:8])
