"""A Python caller's arguments, checked."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..lattice.interaction import Interaction
from ..parallel.backend import Array

FilePath = str | os.PathLike[str]


def numeric(name: str, values: Any, shape: tuple[int, ...] | None = None, dtype: type = float) -> Array:
    """A caller's values as an array, without a copy where they are one already."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name}: is not an array of numbers ({error})") from None
    if array.dtype.kind not in ("fiuc" if dtype is complex else "fiu"):
        raise InputError(f"{name}: holds {array.dtype}, not {'' if dtype is complex else 'real '}numbers")
    if shape is not None and array.shape != shape:
        raise InputError(f"{name}: has shape {array.shape}, and must have shape {shape}")
    return array.astype(dtype, copy=False)


def axes_from(axes: ArrayLike | Sequence[ArrayLike]) -> tuple[Array, ...]:
    """From one array of coordinates, or one an axis."""
    listed: Any = axes if isinstance(axes, Sequence | np.ndarray) and len(axes) and np.ndim(axes[0]) else [axes]  # type: ignore[arg-type]
    if len(listed) > 3:
        raise InputError(f"axes: has {len(listed)} axes; give one to three lists of coordinates")
    return tuple(np.atleast_1d(numeric("axes", axis)) for axis in listed)


def switch(name: str, value: object) -> bool:
    """True or False, or as on the command line, "on" or "off"."""
    if not isinstance(value, bool | np.bool_ | str) or value not in (True, False, "on", "off"):
        raise InputError(f"{name}: must be True, False, 'on' or 'off', not {value!r}")
    return value in (True, "on")


def as_interaction(interaction: Interaction | str | None) -> Interaction | None:
    return Interaction(interaction) if isinstance(interaction, str) else interaction
