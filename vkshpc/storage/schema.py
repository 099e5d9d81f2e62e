"""The project's own formats: their names and versions, and what they have in common."""

from __future__ import annotations

from numbers import Real
from typing import Any

from ..errors import InputError
from ..lattice.grid import AXIS_NAMES, Grid
from ..lattice.interaction import Interaction
from ..parallel.backend import Array
from .hdf5 import attribute, number_attribute, vector

TRACE, RESULT, CHECKPOINT, SPECTRUM = "vkshpc-trace", "vkshpc-result", "vkshpc-checkpoint", "vkshpc-spectrum"
VERSIONS = {TRACE: 1, RESULT: 1, CHECKPOINT: 2, SPECTRUM: 1}
SPINS = ("up", "down")
NOISES = ("relative_noise", "absolute_noise")


def stamp(kind: str) -> dict[str, Any]:
    return {"format": kind, "version": VERSIONS[kind]}


def check_format(data: Any, *kinds: str) -> str:
    kind, version = attribute(data, "format"), attribute(data, "version")
    if not isinstance(kind, str) or kind not in kinds:
        found = "is missing" if kind is None else f"is '{kind}'"
        raise InputError(f"attribute 'format' {found}, and must be {' or '.join(map(repr, kinds))}")
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"attribute 'version' must be a whole number from 1, not {version!r}")
    if version > VERSIONS[kind]:
        raise InputError(f"format version {version} is newer than this vkshpc reads ({VERSIONS[kind]}); upgrade vkshpc")
    return kind


def read_grid(data: Any) -> Grid:
    dimension = max((k + 1 for k, name in enumerate(AXIS_NAMES) if f"grid/{name}" in data), default=1)
    axes = tuple(vector(data, f"grid/{name}") for name in AXIS_NAMES[:dimension])
    return Grid(axes, str(attribute(data, "kinetic", "sinc")))


def grid_datasets(grid: Grid) -> dict[str, Array]:
    return {f"grid/{name}": axis for name, axis in zip(AXIS_NAMES, grid.axes, strict=False)}


def read_interaction(data: Any) -> Interaction | None:
    if (form := attribute(data, "interaction")) is None:
        return None
    return Interaction(str(form), number_attribute(data, "softening", 1.0), number_attribute(data, "strength", 1.0))


def interaction_attributes(interaction: Interaction | None) -> dict[str, Any]:
    if interaction is None:
        return {}
    return {"interaction": interaction.form, "softening": interaction.softening, "strength": interaction.strength}


def noise_attributes(*levels: Any) -> dict[str, float]:
    """A stated noise: relative to the density, and to its peak."""
    for name, level in zip(NOISES, levels, strict=True):
        if not isinstance(level, Real) or not 0 <= float(level) <= 0.1:
            raise InputError(f"{name}: must be a standard deviation from 0 to 0.1, not {level!r}")
    return {name: float(level) for name, level in zip(NOISES, levels, strict=True) if level}


def channel_prefixes(data: Any) -> list[str]:
    """Where each spin channel's datasets are: "" without spin, or "up/" and "down/"."""
    return [f"{spin}/" for spin in SPINS if f"{spin}/density" in data] or [""]


DERIVATIVES = ("density", "density_dot", "density_ddot")
