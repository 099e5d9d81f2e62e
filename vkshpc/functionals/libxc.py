"""The LDAs and GGAs of libxc, through PySCF's binding."""

import ctypes
import warnings
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, suggestion
from ..parallel.backend import Array
from ..space.banded import Matrix
from ..space.derivatives import gradient_matrix
from ..space.space import Space

# From libxc's xc.h: the flags of a functional that has an energy, and of each dimension; and the kinetic kind.
HAS_ENERGY, DIMENSIONS, KINETIC = 1, {1: 1 << 5, 2: 1 << 6, 3: 1 << 7}, 3
# Below this density a gradient is mostly the grid's error, so a GGA's term in it fades out.
GRADIENT_FLOOR = 1e-8
# The stencil for the gradient on a grid that has none of its own.
LOCAL_FORM = "fd9"
# Lagrange's weights on six sites for the point in their middle, as in GPAW.
MIDPOINT = np.array([3, -25, 150, 150, -25, 3]) / 256


def _binding() -> Any:
    try:
        from pyscf.dft import libxc
    except ImportError:
        raise InputError("--xc: libxc's functionals need PySCF: install vkshpc with its [xc] extra") from None
    return libxc


class Traits(NamedTuple):
    flags: int
    kind: int


def _traits(number: int) -> Traits:
    """A functional's properties, read from libxc itself, since PySCF's binding does not pass them on."""
    from pyscf.lib import load_library

    library = ctypes.CDLL(load_library("libxc_itrf")._name)
    library.xc_func_alloc.restype = library.xc_func_get_info.restype = ctypes.c_void_p
    functional = ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(functional, int(number), 1)
    info = ctypes.c_void_p(library.xc_func_get_info(functional))
    traits = Traits(library.xc_func_info_get_flags(info), library.xc_func_info_get_kind(info))
    library.xc_func_end(functional)
    library.xc_func_free(functional)
    return traits


def _parts(name: str, others: tuple[str, ...]) -> list[int]:
    """libxc's numbers for the functionals that a name adds up. `others` are names that the caller knows."""
    libxc = _binding()
    known = {each.lower(): number for each, number in libxc.XC_CODES.items() if not isinstance(number, str)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exact, terms = libxc.parse_xc(name)
    except (LookupError, ValueError, AssertionError, NotImplementedError):
        exact, terms = (), ()
    numbers = [number for number, _ in terms]
    if not (numbers or any(exact)) or not {*numbers} <= {*known.values()}:
        advice = suggestion(name.lower(), [*others, *known])
        advice = advice if len(advice) < 80 else f"give {', '.join(others)}, or names of libxc as 'gga_x_pbe,gga_c_pbe'"
        raise InputError(f"--xc: unknown functional '{name}'; {advice}")
    if any(exact) or libxc.is_hybrid_xc(name) or libxc.is_nlc(name) or libxc.xc_type(name) not in ("LDA", "GGA"):
        raise InputError(f"--xc: '{name}' is no LDA or GGA, so it has no local potential")
    return numbers


class Pointwise:
    """A functional's derivatives, wherever the points are. `gradients` says whether it depends on the density's."""

    def __init__(self, name: str, dimension: int, others: tuple[str, ...]) -> None:
        for flags, kind in map(_traits, _parts(name, others)):
            if kind == KINETIC:
                raise InputError(f"--xc: '{name}' is a functional for the kinetic energy")
            if not flags & HAS_ENERGY:
                raise InputError(f"--xc: '{name}' has no energy, and PySCF evaluates only functionals that have one")
            if not flags & DIMENSIONS[dimension]:
                raise InputError(f"--xc: '{name}' is not made for a {dimension}D grid; 'lda' picks one that is")
        self._name, self.gradients = name, _binding().xc_type(name) == "GGA"

    def __call__(self, given: Array) -> tuple[Array, Array]:
        """de/dn and de/d grad n, as (spins, ...) and (axes, spins, ...). `given` is (spins, n and grad n, ...)."""
        (spins, rows, *shape), densities, slopes = given.shape, given[:, 0], given[:, 1:].swapaxes(0, 1)
        if not densities.size:
            return densities, slopes
        flat = np.pad(given.reshape(spins, rows, -1), ((0, 0), (0, 4 - rows), (0, 0)))
        flat = flat if self.gradients else flat[:, 0]
        found = _binding().eval_xc(self._name, flat if spins == 2 else flat[0], spins - 1)[1]
        local, by_products = (found[k * self.gradients].T.reshape(-1, *shape) for k in (0, 1))
        if not self.gradients:
            return local, 0 * slopes
        fluxes = 2 * by_products[::2] * slopes + (by_products[1] * slopes[:, ::-1] if spins == 2 else 0)
        return local, fluxes * (densities**2 / (densities**2 + GRADIENT_FLOOR**2))


class Libxc:
    """v_xc of densities in electrons a site, with a field for each channel.

    A `polarised` density of one channel has no electrons of the other spin. With `double_grid` the density is
    interpolated to the points between the sites, and the potential is averaged back from them.
    """

    def __init__(
        self, space: Space, name: str, polarised: bool, double_grid: bool = False, others: tuple[str, ...] = ()
    ) -> None:
        self._space, self._polarised, self._double_grid = space, polarised, double_grid
        self._pointwise = Pointwise(name, space.dimension, others)

    def _at_sites(self, densities: Array) -> Array:
        """de/dn - div(de/d grad n)."""
        space, densities = self._space, densities.clip(0)
        if not self._pointwise.gradients:
            return self._pointwise(densities[:, None])[0]
        slopes = [space.along(axis, matrix, densities) for axis, matrix in enumerate(self._derivatives)]
        local, fluxes = self._pointwise(np.array([densities, *slopes]).swapaxes(0, 1))
        return local - sum(
            space.along(axis, *each) for axis, each in enumerate(zip(self._derivatives, fluxes, strict=True))
        )

    @cached_property
    def _derivatives(self) -> list[Matrix]:
        """A density has twice the waves of its orbitals, which only a grid under a cutoff holds.

        On any other, a derivative across the whole grid would carry the bulk's aliasing into the tails.
        """
        space, grid = self._space, self._space.grid
        if grid.has_stencil or grid.cutoff:
            return space.gradient_matrices
        size = int(LOCAL_FORM.removeprefix("fd"))
        rows = (gradient_matrix(LOCAL_FORM, size, step)[size // 2] for step in grid.spacings)
        return [space.neighbours(axis, list(row), -(size // 2)) for axis, row in enumerate(rows)]

    @cached_property
    def _shifts(self) -> list[Matrix]:
        return [self._space.neighbours(axis, list(MIDPOINT), -2) for axis in range(self._space.dimension)]

    def _between_sites(self, densities: Array, axes: list[int]) -> Array:
        """The share of the points that lie half a spacing further along these axes."""
        for axis in axes:
            densities = self._space.along(axis, self._shifts[axis], densities)
        potentials = self._at_sites(densities)
        for axis in axes:
            potentials = self._space.along(axis, self._shifts[axis].T, potentials)
        return potentials

    def __call__(self, densities: Array) -> Array:
        channels, given = len(densities), densities / self._space.grid.cell
        if self._polarised and channels == 1:
            given = np.concatenate([given, 0 * given])
        offsets = list(product((0, 1) if self._double_grid else (0,), repeat=self._space.dimension))
        total = sum(self._between_sites(given, np.flatnonzero(offset).tolist()) for offset in offsets)
        return np.asarray(total)[:channels] / len(offsets)
