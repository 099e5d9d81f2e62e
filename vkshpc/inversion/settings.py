"""The choices that change an inversion's numbers. A resumed run must repeat them."""

from dataclasses import dataclass

from ..errors import InputError, suggestion

SCHEMES = ("default", "paper")
METHOD_NAMES = ("auto", "force-balance", "window", "static", "paper")
SOLVERS = ("auto", "dense", "jacobi", "cycle", "multigrid")


@dataclass(frozen=True)
class Settings:
    """The paper's scheme can be asked for as a `scheme` or as a `method`, and then is both."""

    scheme: str = "default"
    solver: str = "auto"
    tolerance: float = 1e-7
    max_change: float = 1.0
    method: str = "auto"

    def __post_init__(self) -> None:
        for name, known in (("scheme", SCHEMES), ("solver", SOLVERS), ("method", METHOD_NAMES)):
            if (value := getattr(self, name)) not in known:
                raise InputError(f"{name}: unknown value '{value}'; {suggestion(str(value), known)}")
        if "paper" in (self.scheme, self.method):
            if self.method not in ("auto", "paper"):
                raise InputError(f"--scheme paper is a method of its own; leave it out, or --method {self.method}")
            vars(self).update(scheme="paper", method="paper")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance: must lie between 0 and 1, not {self.tolerance}")
        if not self.max_change > 0:
            raise InputError(f"--max-change: must be positive, not {self.max_change}")
