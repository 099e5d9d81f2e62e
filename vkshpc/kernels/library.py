"""The compiled loops for this processor. They are built at installation, so nothing is compiled or cached in a run."""

import ctypes
import os
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
BUILDS = {"avx512": 4, "avx2": 3, "plain": 0}
# The arguments of each function: p a pointer, l a long and d a double.
SIGNATURES = {
    "multiply": "pppllll",
    "apply": "pppppl",
    "hop": "pppppppl",
    "add_power": "ppdlll",
    "relax": "ppppppdllll",
    "rotate": "ppppll",
    "add_motion": "pppppll",
    "exponentiate": "ppppppdll",
    "fly": "ppppl",
    "kick": "pppppll",
    "unkick": "ppppppll",
    "gather_sums": "pppl",
    "spread_sums": "pppl",
    "cycle": "plplpppll",
}
TYPES = {"p": ctypes.c_void_p, "l": ctypes.c_long, "d": ctypes.c_double}


def _load(build: str) -> Any:
    paths = (Path(__file__).with_name(f"_{build}{suffix}") for suffix in EXTENSION_SUFFIXES)
    return next((ctypes.CDLL(str(path)) for path in paths if path.is_file()), None)


@cache
def _chosen() -> tuple[str, Any]:
    """VKSHPC_KERNELS caps the choice, and "numpy" leaves the loops out."""
    asked, plain = os.environ.get("VKSHPC_KERNELS", "avx512"), _load("plain")
    most = -1 if plain is None else min(plain.processor_level(), BUILDS.get(asked, -1))
    found = ((build, _load(build)) for build, level in BUILDS.items() if level <= most)
    return next(((build, library) for build, library in found if library is not None), ("numpy", None))


def build_name() -> str:
    return _chosen()[0]


def slow_build() -> str | None:
    """Advice, if the loops in use are slower than this processor allows, and the user has not asked for that."""
    build, plain = build_name(), _load("plain")
    if "VKSHPC_KERNELS" in os.environ or (plain is not None and BUILDS[build] >= plain.processor_level()):
        return None
    if plain is None:
        return "the inner loops are not compiled, so runs are several times slower; install again with a C compiler"
    return (
        f"the inner loops are built only as '{build}', which is slower than this processor allows; "
        "install again with GCC 11 or Clang 12, or a later one"
    )


@cache
def lanes(dtype: np.dtype[Any]) -> float:
    """The least contiguous extent that the loops take; infinite if they are not built."""
    library = _chosen()[1]
    return np.inf if library is None or dtype.char not in "fd" else library.vector_bytes() // dtype.itemsize


@cache
def _function(name: str, dtype: np.dtype[Any]) -> Any:
    function = getattr(_chosen()[1], f"{name}_{'double' if dtype == np.float64 else 'float'}")
    function.argtypes = [TYPES[letter] for letter in SIGNATURES[name]]
    function.restype = ctypes.c_double if name == "add_power" else None
    return function


def _address(array: Array) -> int:
    try:  # Three times as quick as NumPy's own way, which arrays that are read-only need.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return int(array.ctypes.data)


def call(name: str, dtype: np.dtype[Any], *arguments: Any) -> Any:
    """Arrays must be contiguous, and of the size and type that the loop expects."""
    return _function(name, dtype)(*[_address(each) if isinstance(each, np.ndarray) else each for each in arguments])


def empty(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Aligned with the cache's lines, if it is large enough to gain from that."""
    array = np.empty(shape, dtype)
    if array.size < 4096 or not _address(array) % 64:
        return array
    raw = np.empty(array.nbytes + 64, np.uint8)
    start = -_address(raw) % 64
    return raw[start : start + array.nbytes].view(dtype).reshape(shape)
