"""A result's arrays as an xarray.Dataset."""

from __future__ import annotations

from typing import Any

from ..errors import InputError
from ..parallel.backend import Array
from ..space.grid import AXIS_NAMES


def dataset_of(channels: dict[str, dict[str, Array]], axes: tuple[Array, ...], attributes: dict[str, Any]) -> Any:
    """`channels` has the named arrays of each spin. A run that failed may have one frame more in one of them."""
    try:
        import xarray
    except ImportError:
        raise InputError(
            "to_xarray needs xarray: run `make setup`, or install vkshpc with its [xarray] extra"
        ) from None
    space = tuple(AXIS_NAMES[: len(axes)])
    units = {"density": f"bohr^-{len(axes)}", "current": f"bohr^{1 - len(axes)} Hartree/hbar", "time": "hbar/Hartree"}
    units["xc_power"], length = "Hartree^2/hbar", "site" if "hopping" in attributes else "bohr"
    grid = {name: (name, axis, {"units": length}) for name, axis in zip(space, axes, strict=True)}

    def variable(name: str, values: Array) -> tuple[tuple[str, ...], Array, dict[str, str]]:
        if name != "v_ext" and (values.ndim == 1 or name.startswith("diagnostics/")):
            dimensions = ("time", "component")[: values.ndim]
        else:
            dimensions = ("time", "component")[: values.ndim - len(axes)] + space
        unit = "Hartree" if name.startswith(("v_", "kinetic", "xc_energy")) else units.get(name)
        return dimensions, values, {"units": unit.replace("bohr", length)} if unit else {}

    sets = [
        xarray.Dataset(
            {name.removeprefix("diagnostics/"): variable(name, values) for name, values in arrays.items()},
            grid | {"component": list(space)},
            dict(attributes),
        )
        for arrays in channels.values()
    ]
    return sets[0] if len(sets) == 1 else xarray.concat(sets, "spin", join="inner").assign_coords(spin=list(channels))
