"""The choices that change an inversion's numbers. A resumed run must repeat them."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError, suggestion

SCHEMES = ("default", "paper")
SOLVERS = ("auto", "dense", "jacobi", "cycle", "multigrid")


@dataclass(frozen=True)
class Settings:
    scheme: str = "default"
    solver: str = "auto"
    tolerance: float = 1e-7
    max_change: float = 1.0

    def __post_init__(self) -> None:
        for name, value, known in (("scheme", self.scheme, SCHEMES), ("solver", self.solver, SOLVERS)):
            if value not in known:
                raise InputError(f"{name}: unknown value '{value}'; {suggestion(value, known)}")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance: must lie between 0 and 1, not {self.tolerance}")
        if not self.max_change > 0:
            raise InputError(f"--max-change: must be positive, not {self.max_change}")
