"""Halve and double each named constant of the inversion, and see what that does to cases that are not quadratic."""

from __future__ import annotations

import ast
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import vkshpc
from cases import driven
from frames import WELL, Pulsed, dense, thinned
from measure import table

PACKAGE = Path(vkshpc.__file__).parent
# These follow from a formula, or lay out an array, and so have no other value.
EXACT = {"START", "HISTORY", "EPSILON"}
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


class Case(NamedTuple):
    """Without an `answer`, it is judged by its density's error."""

    trace: vkshpc.Trace
    answer: np.ndarray | None
    frame: int | None = None

    def figures(self, error_bars: bool) -> dict[str, float]:
        """The worst error of the potential, which is infinite where the run fails. Or how well the bars cover it."""
        try:
            result = vkshpc.invert(self.trace, error_bars=error_bars, frame=self.frame)
        except vkshpc.VkshpcError:
            return {"error": np.inf}
        if self.answer is None:
            return {"error": max(result.read("diagnostics/density_error").max(), LEAST_ERROR)}
        frames = result.on_frames()
        if error_bars:
            found = dense.honesty(frames.v_ks, frames.v_ks_error, self.answer, frames.density)
            return {"error": found["bar"], "missed": found["missed"]}
        return {"error": max(dense.potential_error(frames.v_ks, self.answer, frames.density), LEAST_ERROR)}

    def names(self, error_bars: bool) -> set[str]:
        """Those in the code that it runs. Another constant cannot change it."""
        codes = set()
        sys.setprofile(lambda frame, *_: codes.add(frame.f_code))
        try:
            self.figures(error_bars)
        finally:
            sys.setprofile(None)
        return {name for code in codes if "vkshpc" in code.co_filename for name in code.co_names}


def _cases() -> dict[str, Case]:
    source, well = vkshpc.simulate(driven(100)), WELL._replace(stop=5)
    plane = Pulsed("0.2 * x^2 + 0.26 * y^2 + 0.4 * exp(-(x - 0.5)^2 - y^2)", 2, 0.6, (19, 17), 0.3, 6, 0.7, 1.5)
    bare = vkshpc.Trace(source.density, source.axes, source.time, occupations=[1, 1, 1])
    counted, answer, _ = thinned(plane, 30, 10**8)
    return {
        "driven": Case(bare, source.read("v_ext")),
        "near-nodes": Case(vkshpc.simulate("rabi", stop=12), None),
        "far frames": Case(*thinned(well, 5, 0)[:2]),
        "counts": Case(*thinned(well, 5, 10**6)[:2]),
        "plane": Case(*thinned(plane, 1, 0)[:2]),
        "far frames in a plane": Case(*thinned(plane, 6, 0)[:2]),
        "static counts in a plane": Case(counted, answer[:1], 0),
    }


def _varied(named: list[tuple[str, str]], cases: dict[str, Case], error_bars: bool) -> None:
    """For the error bars' constants, it is the largest bar that grows."""
    usual = {label: case.figures(error_bars)["error"] for label, case in cases.items()}
    used, rows = {label: case.names(error_bars) for label, case in cases.items()}, []
    for (module, name), factor in product(named, (0.5, 2)):
        with scaled(module, name, factor):
            found = {label: case.figures(error_bars) for label, case in cases.items() if name in used[label]}
        if growth := {label: each["error"] / usual[label] for label, each in found.items()}:
            worst, missed = max(growth, key=growth.__getitem__), max(each.get("missed", 0) for each in found.values())
            constant = f"{module.removeprefix('vkshpc.inversion.')}.{name}"
            rows.append([constant, factor, worst, float(growth[worst]), *[float(missed)] * error_bars])
    print(f"{len(named)} constants, of which {len(rows) // 2} act on these cases\n")
    header = ["constant", "times", "worst case", "over the usual", *["missed"] * error_bars]
    for column in range(3, len(header)):
        table(header, sorted(rows, key=lambda row: -row[column])[:12])


def constants(options: Namespace) -> None:
    logging.getLogger("vkshpc").setLevel(logging.ERROR)
    cases, named = _cases(), [*named_constants(PACKAGE / "inversion" / options.within)]
    if of_solvers := [each for each in named if ".uncertainty." not in each[0]]:
        _varied(of_solvers, cases, False)
    if of_bars := [each for each in named if each not in of_solvers]:
        _varied(of_bars, {label: case for label, case in cases.items() if case.answer is not None}, True)
