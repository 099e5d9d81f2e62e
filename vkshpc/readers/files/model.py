"""Models in TOML, or in a dictionary of the same shape."""

from __future__ import annotations

import hashlib
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, naming, suggestion
from ...parallel.backend import Array
from ...potentials.formula import SpaceTime, space_time
from ...potentials.interaction import Interaction, on_grid
from ...reference.model import GROUND_STATE, SPIN_STATES, Model, Superposition
from ...space.grid import AXIS_NAMES, Grid, chain
from ..arguments import checked_shots
from ..checks import check_occupations
from .text import text_lines

MODEL_VERSION = 1
LARGEST_MODEL, MOST_SITES, MOST_FRAMES, MOST_LEVELS = 2**20, 8192, 10**7, 200


class Table:
    """A table that knows its keys, so that a mistyped one is an error."""

    def __init__(self, values: Any, name: str, *known: str) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{name}: must be a table, not {values!r}")
        self.values, self.prefix = values, f"{name}." if name else ""
        for key in values:
            if known and key not in known:
                raise InputError(f"unknown key '{self.prefix}{key}'; {suggestion(str(key), known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self.values and default is None:
            raise InputError(f"key '{self.prefix}{key}' is missing")
        return self.values.get(key, default)

    def table(self, key: str, *known: str, default: Any = None) -> Table:
        return Table(self.get(key, default), self.prefix + key, *known)

    def number(self, key: str, parameters: Mapping[str, float], default: float | None = None) -> float:
        """A number, or a formula without variables such as "pi / 1600"."""
        return _constant(self.get(key, default), self.prefix + key, parameters)

    def array(self, key: str) -> list[Any]:
        if not isinstance(values := self.get(key), list | tuple | np.ndarray) or not len(values):
            raise InputError(f"{self.prefix}{key}: must be a list that is not empty")
        return list(values)


def _constant(value: Any, name: str, parameters: Mapping[str, float]) -> float:
    formula = space_time(value, name, 0, parameters)
    if formula.moves or not np.isfinite(result := formula.function(0.0)) or np.imag(result):
        raise InputError(f"{name}: must be a finite real number, not {value!r}")
    return float(np.real(result))


def _axis(grid: Table, name: str, parameters: Mapping[str, float]) -> Array:
    axis = grid.table(name, "from", "to", "points")
    points = axis.number("points", parameters)
    if points != int(points) or not 2 <= points <= MOST_SITES:
        raise InputError(f"grid.{name}.points: must be a whole number from 2 to {MOST_SITES}, not {points:g}")
    return np.linspace(axis.number("from", parameters), axis.number("to", parameters), int(points))


def _times(time: Table, parameters: Mapping[str, float], stop: float | None) -> Array:
    start, step = time.number("start", parameters, 0.0), time.number("step", parameters)
    return even_times(start, time.number("stop", parameters) if stop is None else stop, step)


def even_times(start: float, stop: float, step: float) -> Array:
    if not (step > 0 and stop >= start):
        raise InputError(f"time: needs step > 0 and stop >= start, not start {start:g}, step {step:g}, stop {stop:g}")
    if (stop - start) / step > MOST_FRAMES:
        raise InputError(f"time: {(stop - start) / step:.3g} frames are more than the limit of {MOST_FRAMES}")
    return start + step * np.arange(int((stop - start) / step + 1e-6) + 1)


def _grid(top: Table, parameters: Mapping[str, float]) -> Grid:
    box = top.table("grid", *AXIS_NAMES, "kinetic", "sites", "hopping")
    if "sites" in box or "hopping" in box:
        sites = top.table("grid", "sites", "hopping").number("sites", parameters)
        if sites not in range(2, MOST_SITES + 1):
            raise InputError(f"grid.sites: must be a whole number from 2 to {MOST_SITES}, not {sites:g}")
        return chain([1 + np.arange(sites)], box.number("hopping", parameters, 1.0))
    dimension = max((k + 1 for k, name in enumerate(AXIS_NAMES) if name in box), default=1)
    return Grid(tuple(_axis(box, name, parameters) for name in AXIS_NAMES[:dimension]), str(box.get("kinetic", "sinc")))


def model_from(values: Mapping[str, Any], stop: float | None = None, mean_field: bool = False) -> Model:
    """For a `mean_field`, electrons with any occupations may interact."""
    top = Table(
        values, "", "version", "parameters", "grid", "time", "potential", "electrons", "interaction", "measurement"
    )
    if top.number("version", {}, MODEL_VERSION) > MODEL_VERSION:
        raise InputError(
            f"model version {values['version']} is newer than this vkshpc reads ({MODEL_VERSION}); upgrade vkshpc"
        )
    parameters: dict[str, float] = {}
    for name, value in top.table("parameters", default={}).values.items():
        if name in (*AXIS_NAMES, "r", "t", "i", "pi"):
            raise InputError(f"parameters.{name}: this name has a meaning in formulas already")
        parameters[name] = _constant(value, f"parameters.{name}", parameters)
    grid = _grid(top, parameters)
    dimension = len(grid.shape)
    potential = top.table("potential", "external", "initial", "absorber")
    electrons = top.table("electrons", "occupations", "orbitals", "phase", "spin", "state", "count")

    def field(table: Table, key: str, default: Any = None) -> SpaceTime:
        return space_time(table.get(key, default), table.prefix + key, dimension, parameters)

    spin, interaction, occupations = _electrons(top, electrons, parameters, grid, mean_field)
    hubbard = "count" in electrons
    check_occupations("electrons.occupations", occupations, int(np.prod(grid.shape)))
    formulas = electrons.array("orbitals") if "orbitals" in electrons else []
    needed, what = (SPIN_STATES[spin].electrons, "electrons") if spin else (len(occupations), "occupations")
    if formulas and len(formulas) != needed:
        raise InputError(f"electrons.orbitals: lists {len(formulas)} orbitals for {needed} {what}")
    if "state" in electrons and (formulas or not (spin or hubbard)):
        raise InputError("electrons.state: is for interacting electrons without electrons.orbitals")

    absorber = field(potential, "absorber") if "absorber" in potential else None
    if absorber is not None and (absorber.moves or ((spin or hubbard) and not mean_field)):
        raise InputError(
            "potential.absorber: is for electrons that do not interact, since it would take both of a pair"
            if not absorber.moves
            else "potential.absorber: must not depend on the time"
        )
    measurement = top.table("measurement", "shots", "seed", default={})
    shots = checked_shots(measurement.number("shots", parameters) if "measurement" in top else None)
    if not ((seed := measurement.number("seed", parameters, 0.0)).is_integer() and 0 <= seed < 2**32):
        raise InputError(f"measurement.seed: must be a whole number from 0 to 2^32 - 1, not {seed:g}")

    def superposition(values: Any, name: str) -> Superposition:
        most = MOST_LEVELS if hubbard else min(int(np.prod(grid.shape)), MOST_LEVELS)
        return _superposition(Table(values, name, "levels", "amplitudes"), parameters, most)

    def orbital(value: Any, name: str = "electrons.orbitals") -> SpaceTime | Superposition:
        return (
            superposition(value, name) if isinstance(value, Mapping) else space_time(value, name, dimension, parameters)
        )

    return Model(
        grid=grid,
        time=_times(top.table("time", "start", "stop", "step"), parameters, stop),
        external=field(potential, "external"),
        initial=field(potential, "initial" if "initial" in potential else "external"),
        occupations=occupations,
        orbitals=[orbital(value) for value in formulas],
        state=superposition(electrons.get("state"), "electrons.state") if "state" in electrons else GROUND_STATE,
        phase=field(electrons, "phase", 0.0),
        spin=spin,
        interaction=interaction,
        checksum=_checksum({**values, "time": {**values["time"], "stop": None}}),
        absorber=absorber,
        shots=shots,
        seed=int(seed),
    )


def _superposition(table: Table, parameters: Mapping[str, float], most: int) -> Superposition:
    levels = [_constant(level, table.prefix + "levels", parameters) for level in table.array("levels")]
    if len({*levels}) < len(levels) or any(level not in range(most) for level in levels):
        raise InputError(f"{table.prefix}levels: must be different whole numbers from 0 to {most - 1}")
    name, given = table.prefix + "amplitudes", table.array("amplitudes") if "amplitudes" in table else [1] * len(levels)
    formulas = [space_time(value, name, 0, parameters) for value in given]
    amplitudes = np.array([formula.function(0.0) for formula in formulas], complex)
    if (
        len(given) != len(levels)
        or any(formula.moves for formula in formulas)
        or not 0 < np.linalg.norm(amplitudes) < np.inf
    ):
        raise InputError(f"{name}: must be one finite number a level, and not all zero")
    return Superposition(tuple(map(int, levels)), tuple(amplitudes))


def _electrons(
    top: Table, electrons: Table, parameters: Mapping[str, float], grid: Grid, mean_field: bool
) -> tuple[str | None, Interaction, Array]:
    """Their spin state if they have one, their interaction, and the Kohn-Sham occupations."""
    ways = [key for key in ("occupations", "spin", "count") if key in electrons]
    interacts = "interaction" in top or ways not in ([], ["occupations"])
    interaction = _interaction(top, parameters, mean_field, grid) if interacts else Interaction("none")
    if "occupations" in ways and (len(ways) > 1 or (interacts and not mean_field)):
        raise InputError(
            "electrons.occupations: is for non-interacting models, and for `propagate`; give electrons."
            f"{'spin' if grid.hopping is None else 'count'} and no occupations"
        )
    if "count" in ways:
        count, (sites, *_) = electrons.number("count", parameters), grid.shape
        if interaction.form != "on-site" or "spin" in ways or "orbitals" in electrons:
            raise InputError("electrons.count: is for a chain with the 'on-site' interaction, without spin or orbitals")
        if count not in range(2, 2 * sites - 1):
            raise InputError(f"electrons.count: must be a whole number from 2 to {2 * sites - 2}, not {count:g}")
        return None, interaction, np.array([2.0] * int(count // 2) + [1.0] * int(count % 2))
    if "occupations" in ways or not interacts:
        listed = electrons.array("occupations")
        return None, interaction, np.array([_constant(f, "electrons.occupations", parameters) for f in listed])
    if (spin := str(electrons.get("spin"))) not in SPIN_STATES:
        raise InputError(f"electrons.spin: unknown state '{spin}'; {suggestion(spin, SPIN_STATES)}")
    return spin, interaction, np.array(SPIN_STATES[spin].occupations)


def _interaction(top: Table, parameters: Mapping[str, float], mean_field: bool, grid: Grid) -> Interaction:
    pair = top.table("interaction", "form", "softening", "strength", "r", "w")
    form = str(pair.get("form", "soft-coulomb" if grid.hopping is None else "on-site"))
    if form == "coulomb" and not mean_field:
        raise InputError("interaction.form: 'coulomb' is infinite where two electrons share a site; use 'soft-coulomb'")
    table = [pair.array("r"), pair.array("w")] if form == "table" or "r" in pair or "w" in pair else None
    softening, strength = (pair.number(name, parameters, 1.0) for name in ("softening", "strength"))
    on_grid(replace(interaction := Interaction(form, softening, strength, table), periodic=False), grid)
    return interaction


def _checksum(values: Any) -> str:
    def canonical(value: Any) -> Any:
        if isinstance(value, Mapping):
            return [(key, canonical(item)) for key, item in sorted(value.items())]
        if isinstance(value, list | tuple):
            return [canonical(item) for item in value]
        return getattr(value, "__qualname__", value)

    return hashlib.sha256(repr(canonical(values)).encode()).hexdigest()[:32]


def example_models() -> dict[str, Path]:
    """They are inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_model(path: Path, stop: float | None = None, mean_field: bool = False) -> Model:
    """`path` may also be the bare name of an example that comes with the package."""
    if not path.exists():
        examples = example_models()
        if str(path) not in examples:
            raise InputError(f"{path}: no such file. The built-in examples are {', '.join(examples)}")
        path = examples[str(path)]
    with naming(path), text_lines(path) as lines:
        if path.stat().st_size > LARGEST_MODEL:
            raise InputError(f"is larger than a model file may be ({LARGEST_MODEL} bytes)")
        text = "".join(lines)
        try:
            return model_from(tomllib.loads(text), stop, mean_field)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            advice = "; use straight quotes" if set(text) & set("\u201c\u201d\u2018\u2019") else ""
            raise InputError(f"is not valid TOML: {error}{advice}") from None
