"""The methods for molecules. The first that can serve runs."""

from .balance import TwoBalances
from .method import MoleculeMethod
from .static import DensityFit
from .window import FittedBalances

MOLECULE_METHODS: tuple[type[MoleculeMethod], ...] = (TwoBalances, FittedBalances, DensityFit)
