"""Which scheme a run uses."""

from __future__ import annotations

from ...lattice.lattice import Lattice
from ..data.density import Target
from ..data.known import Known
from ..settings import Settings
from .balance import BalanceScheme
from .paper import PaperScheme
from .stepper import Stepper
from .still import StillScheme


def new_stepper(lattice: Lattice, target: Target, known: Known, settings: Settings) -> Stepper:
    scheme: type[Stepper] = BalanceScheme
    if settings.scheme == "paper":
        scheme = PaperScheme
    elif target.still:
        scheme = StillScheme
    elif lattice.dimension == 1:
        # SciPy's splines take a tenth of a second to import, which other grids are spared.
        from .line import LineScheme
        from .noisy import LEAST_NOISE, NoisyScheme

        scheme = NoisyScheme if target.quality.noise > LEAST_NOISE and not target.quality.coarse else LineScheme
    return scheme(lattice, target, known, settings)
