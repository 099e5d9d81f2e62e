"""Which scheme a run uses."""

from __future__ import annotations

from ...lattice.lattice import Lattice
from ..settings import Settings
from .balance import BalanceScheme
from .line import LineScheme
from .paper import PaperScheme
from .stepper import Stepper


def choose_scheme(lattice: Lattice, settings: Settings) -> type[Stepper]:
    if settings.scheme == "paper":
        return PaperScheme
    return LineScheme if lattice.dimension == 1 else BalanceScheme
