"""Models in TOML, or in a dictionary of the same shape."""

from __future__ import annotations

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
from ...reference.model import GROUND_STATE, SPIN_STATES, Model, MoleculeModel, Superposition
from ...space.grid import AXIS_NAMES, Grid, chain
from ..arguments import checked_shots
from ..checks import check_occupations
from .model_tables import (
    MOST_LEVELS,
    MOST_SITES,
    Table,
    axis_of,
    checksum_of,
    constant,
    model_text,
    parameters_of,
    superposition_of,
    times_of,
)
from .molecule_model import molecule_from
from .text import text_lines

LARGEST_MODEL = 2**20


def _grid(top: Table, parameters: Mapping[str, float]) -> Grid:
    box = top.table("grid", *AXIS_NAMES, "kinetic", "sites", "hopping")
    if "sites" in box or "hopping" in box:
        sites = top.table("grid", "sites", "hopping").number("sites", parameters)
        if sites not in range(2, MOST_SITES + 1):
            raise InputError(f"grid.sites: must be a whole number from 2 to {MOST_SITES}, not {sites:g}")
        return chain([1 + np.arange(sites)], box.number("hopping", parameters, 1.0))
    dimension = max((k + 1 for k, name in enumerate(AXIS_NAMES) if name in box), default=1)
    return Grid(
        tuple(axis_of(box, name, parameters) for name in AXIS_NAMES[:dimension]), str(box.get("kinetic", "sinc"))
    )


def model_from(
    values: Mapping[str, Any], stop: float | None = None, mean_field: bool = False, folder: Path = Path()
) -> Model | MoleculeModel:
    """For a `mean_field`, electrons with any occupations may interact. Files are looked for in the `folder` first."""
    model = molecule_from(values, stop, folder) if "molecule" in values else _on_a_grid(values, stop, mean_field)
    if stop is not None and "time" in values:
        values = {**values, "time": {**values["time"], "stop": stop}}
    return replace(model, text=model_text(values))


def _on_a_grid(values: Mapping[str, Any], stop: float | None, mean_field: bool) -> Model:
    top = Table(
        values,
        "",
        "version",
        "parameters",
        "grid",
        "time",
        "potential",
        "electrons",
        "interaction",
        "measurement",
        "molecule",
    )
    grid = _grid(top, parameters := parameters_of(top))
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
        return superposition_of(Table(values, name, "levels", "amplitudes"), parameters, most)

    def orbital(value: Any, name: str = "electrons.orbitals") -> SpaceTime | Superposition:
        return (
            superposition(value, name) if isinstance(value, Mapping) else space_time(value, name, dimension, parameters)
        )

    return Model(
        grid=grid,
        time=times_of(top.table("time", "start", "stop", "step"), parameters, stop),
        external=field(potential, "external"),
        initial=field(potential, "initial" if "initial" in potential else "external"),
        occupations=occupations,
        orbitals=[orbital(value) for value in formulas],
        state=superposition(electrons.get("state"), "electrons.state") if "state" in electrons else GROUND_STATE,
        phase=field(electrons, "phase", 0.0),
        spin=spin,
        interaction=interaction,
        checksum=checksum_of({**values, "time": {**values["time"], "stop": None}}),
        absorber=absorber,
        shots=shots,
        seed=int(seed),
    )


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
        return None, interaction, np.array([constant(f, "electrons.occupations", parameters) for f in listed])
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


def example_folder() -> Path:
    """It is inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parents[2]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"


def example_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(example_folder().glob("*.toml"))}


def toml_values(path: Path) -> dict[str, Any]:
    with naming(path), text_lines(path) as lines:
        if path.stat().st_size > LARGEST_MODEL:
            raise InputError(f"is larger than a model file may be ({LARGEST_MODEL} bytes)")
        text = "".join(lines)
        try:
            return tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            advice = "; use straight quotes" if set(text) & set("\u201c\u201d\u2018\u2019") else ""
            raise InputError(f"is not valid TOML: {error}{advice}") from None


def read_model(path: Path, stop: float | None = None, mean_field: bool = False) -> Model | MoleculeModel:
    """`path` may also be the bare name of an example that comes with the package."""
    if not path.exists():
        examples = example_models()
        if str(path) not in examples:
            raise InputError(f"{path}: no such file. The built-in examples are {', '.join(examples)}")
        path = examples[str(path)]
    values = toml_values(path)
    with naming(path):
        return model_from(values, stop, mean_field, path.parent)
