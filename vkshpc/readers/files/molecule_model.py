"""A model that names atoms, a Gaussian basis and a method."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...basis.gaussians import Gaussians
from ...errors import InputError, suggestion
from ...extras import extra
from ...molecules.picture import picture_grid
from ...potentials.atoms import SYMBOLS
from ...potentials.formula import Formulas
from ...reference.model import GROUND_STATE, MoleculeModel
from ...space.grid import AXIS_NAMES, Grid
from .basis_sets import read_basis
from .model_tables import MOST_LEVELS, Table, axis_of, checksum_of, constant, parameters_of, superposition_of, times_of

WAVE_FUNCTIONS = ("hf", "ccsd", "fci")
# Nuclei closer than this, in bohr, are a mistake.
CLOSEST = 0.05
# Each added diffuse shell has the last one's exponent over this.
DIFFUSE_RATIO, MOST_DIFFUSE = 3.0, 4


def _atoms(text: Any, parameters: Mapping[str, float]) -> list[tuple[str, list[float]]]:
    from scipy.spatial.distance import pdist

    atoms = []
    for symbol, *place in filter(None, (re.findall(r"[^\s,]+", line) for line in re.split(r"[;\n]", str(text)))):
        if symbol.capitalize() not in SYMBOLS[1:] or len(place) not in (0, 3):
            raise InputError(
                f"molecule.atoms: each needs a symbol and three numbers, unlike '{' '.join([symbol, *place])[:60]}'"
            )
        atoms.append((symbol.capitalize(), [constant(each, "molecule.atoms", parameters) for each in place or [0] * 3]))
    if not atoms or pdist([place for _, place in atoms]).min(initial=np.inf) < CLOSEST:
        raise InputError("molecule.atoms: must list atoms at different places, as 'Li 0 0 0; H 0 0 3', in bohr")
    return atoms


def _whole(table: Table, key: str, parameters: Mapping[str, float], default: int, low: int, high: int) -> int:
    if (value := table.number(key, parameters, float(default))) not in range(low, high + 1):
        raise InputError(f"{table.prefix}{key}: must be a whole number from {low} to {high}, not {value:g}")
    return int(value)


def _basis(table: Table, symbols: set[str], diffuse: int, folder: Path) -> dict[str, Any]:
    """One name or file for all elements, or a table with one for each."""
    found = {}
    for symbol in sorted(symbols):
        source = str(
            table.table("basis").get(symbol) if isinstance(table.get("basis"), Mapping) else table.get("basis")
        )
        source = str(folder / source) if len(source) < 250 and (folder / source).is_file() else source
        shells = list(read_basis([source], [SYMBOLS.index(symbol)], "molecule.basis")[symbol])
        for momentum in sorted({shell[0] for shell in shells}):
            widest = min(row[0] for shell in shells if shell[0] == momentum for row in shell[1:] if np.ndim(row))
            shells += [[momentum, [widest / DIFFUSE_RATIO**k, 1.0]] for k in range(1, diffuse + 1)]
        if not all(
            0 < row[0] < np.inf and np.isfinite(row).all() for shell in shells for row in shell[1:] if np.ndim(row)
        ):
            raise InputError(f"molecule.basis: {source}: must have positive exponents and finite coefficients")
        found[symbol] = shells
    return found


def molecule_from(values: Mapping[str, Any], stop: float | None, folder: Path) -> MoleculeModel:
    top = Table(values, "", "version", "parameters", "molecule", "electrons", "potential", "time", "grid")
    table = top.table("molecule", "atoms", "basis", "method", "charge", "spin", "diffuse", "ionisation_energy")
    parameters, potential = parameters_of(top), top.table("potential", "external", "initial", default={})
    if (method := str(table.get("method")).lower()) not in WAVE_FUNCTIONS:
        raise InputError(f"molecule.method: unknown value '{method}'; {suggestion(method, WAVE_FUNCTIONS)}")
    atoms = _atoms(table.get("atoms"), parameters)
    protons = sum(SYMBOLS.index(symbol) for symbol, _ in atoms)
    charge = _whole(table, "charge", parameters, 0, -protons - 1, protons - 1)
    spin = _whole(table, "spin", parameters, (protons - charge) % 2, 0, protons - charge)
    if (protons - charge - spin) % 2:
        raise InputError(
            f"molecule.spin: counts the unpaired electrons, and {protons - charge} electrons cannot have {spin}"
        )
    basis = _basis(
        table, {symbol for symbol, _ in atoms}, _whole(table, "diffuse", parameters, 0, 0, MOST_DIFFUSE), folder
    )
    molecule = extra("pyscf.gto").M(atom=atoms, basis=basis, unit="bohr", charge=charge, spin=spin, verbose=0)
    if molecule.nelec[0] > molecule.nao:
        raise InputError(f"molecule.basis: has {molecule.nao} functions, which are too few for the electrons")
    electrons, state = top.table("electrons", "state", default={}), GROUND_STATE
    if "state" in electrons:
        state = superposition_of(electrons.table("state", "levels", "amplitudes"), parameters, MOST_LEVELS)
    if stop and "time" not in top:
        raise InputError("--stop: the model has no [time], which would give the step")
    time = times_of(top.table("time", "start", "stop", "step"), parameters, stop) if "time" in top else np.zeros(1)
    if method != "fci" and state.levels != GROUND_STATE.levels:
        raise InputError(f"electrons.state: excited states need the method 'fci', not '{method}'")
    if method == "ccsd" and len(time) > 1:
        raise InputError("molecule.method: 'ccsd' gives only the ground state; leave out [time], or use 'hf' or 'fci'")
    ionisation = table.number("ionisation_energy", parameters) if "ionisation_energy" in table else None
    if ionisation is not None and not ionisation > 0:
        raise InputError(f"molecule.ionisation_energy: must be a positive number of Hartree, not {ionisation:g}")
    gaussians, box = Gaussians.of(molecule), top.table("grid", *AXIS_NAMES, default={})
    return MoleculeModel(
        molecule,
        gaussians,
        method,
        state,
        Formulas.of(potential.get("external", 0.0), "potential", potential.values.get("initial"), parameters),
        time,
        Grid(tuple(axis_of(box, name, parameters) for name in AXIS_NAMES))
        if "grid" in top
        else picture_grid(gaussians, "time" in top),
        checksum_of({**values, "time": {**values.get("time", {}), "stop": None}, "basis": basis}),
        ionisation,
    )
