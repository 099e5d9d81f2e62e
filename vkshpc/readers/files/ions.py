"""Files of atoms and of pseudopotentials."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, reason
from ...extras import extra
from ...parallel.backend import Array
from ...potentials.atoms import SYMBOLS, Atom, atomic_number
from ...potentials.pseudopotentials import Radial, Shell, Species, gth_species
from ..programs.pyscf import named_species
from .series import read_file
from .snapshot import Hints
from .text import extent, numbers, text_lines
from .unit_names import ANGSTROM, ENERGIES
from .units import Geometry, Placement

LARGEST_FILE = 2**26
PSEUDO_FORMATS = "The supported ones are norm-conserving UPF files, and GTH or HGH parameters as CP2K lists them"


def small_text(path: Path) -> str:
    if extent(path, LARGEST_FILE)[0] > LARGEST_FILE:
        raise InputError(f"{path}: is too large for a file of atoms, pseudopotentials or basis sets")
    with text_lines(path) as lines:
        return "".join(lines)


def read_geometry(path: Path, dimension: int) -> list[Atom]:
    """From an XYZ file, in Angstrom, or from any file of a density that lists atoms."""
    if dimension != 3:
        raise InputError(f"{path}: atoms need a 3D grid")
    if ".xyz" not in path.name.lower() and ".extxyz" not in path.name.lower():
        atoms = Placement(first := next(read_file(path, Hints())), Geometry()).atoms(first)
    else:
        reader, text = extra("ase.io"), small_text(path)
        # The second line is free text, unless it declares the columns of an extended XYZ file.
        lines = text.lstrip().splitlines()
        lines[1:2] = [line if "Properties=" in line else "" for line in lines[1:2]]
        try:
            found = reader.read(io.StringIO("\n".join(lines) + "\n"), 0, format="extxyz", parallel=False)
        except Exception as error:
            raise InputError(f"{path}: is not an XYZ file ({reason(error) or 'it is empty'})") from None
        unit = 1.0 if re.search(r"\bbohr\b", "".join(text.splitlines()[1:2]), re.IGNORECASE) else ANGSTROM
        atoms = [Atom(int(atom.number), 0.0, tuple(atom.position * unit)) for atom in found if atom.number]
    if not atoms or not np.isfinite([atom.position for atom in atoms]).all():
        raise InputError(f"{path}: lists no atoms with finite positions")
    return atoms


def _gth_entry(rows: list[str], where: str) -> Species:
    """The electrons of each shell; the local part; the number of shells; and each one's radius and upper triangle."""
    if any(re.match(r"\s*(NLCC|SOC)", row) for row in rows):
        raise InputError(f"{where}: core corrections and spin-orbit terms in GTH parameters are not supported")
    values = iter(numbers(" ".join(rows[1:]), where))

    def take(count: float) -> Array:
        if not 0 <= count <= 10 or len(found := np.array([*islice(values, int(count))])) < count:
            raise InputError(f"{where}: its numbers are not those of a GTH pseudopotential")
        return found

    radius, count = take(2)
    terms, shells = take(count), []
    for _ in range(int(take(1)[0])):
        width, size = take(2)
        triangle = take(size * (size + 1) / 2)
        (matrix := np.zeros((int(size),) * 2))[np.triu_indices(int(size))] = triangle
        shells.append((width, matrix + np.triu(matrix, 1).T))
    radii = [radius, *(width for width, matrix in shells if len(matrix))]
    finite = np.isfinite(numbers(" ".join(rows), where)).all()
    if next(values, None) is not None or not (finite and 0 < min(radii) <= max(radii) < 10) or len(shells) > 4:
        raise InputError(f"{where}: its numbers are not those of a GTH pseudopotential")
    return gth_species(numbers(rows[0], where).tolist(), radius, list(terms), shells)


def _from_gth(path: Path, text: str, name: str, wanted: Sequence[int]) -> dict[int, Species]:
    entries: list[tuple[list[str], list[str]]] = []
    for line in filter(None, (line.split("#")[0].strip() for line in text.splitlines())):
        if (words := line.split())[0].capitalize() in SYMBOLS:
            entries.append((words, []))
        elif entries:
            entries[-1][1].append(line)
    if not entries or not any(rows and re.fullmatch(r"[\d\s]+", rows[0]) for _, rows in entries):
        raise InputError(f"{path}: is no pseudopotential in a known format. {PSEUDO_FORMATS}")
    species = {}
    for number in wanted:
        own = [(words, rows) for words, rows in entries if atomic_number(words[0]) == number]
        own = [(words, rows) for words, rows in own if not name or name.upper() in map(str.upper, words[1:])]
        if len(own) > 1:
            names = ", ".join(words[-1] for words, _ in own[:8])
            raise InputError(f"{path}: has several entries for {SYMBOLS[number]}; choose as {path}:NAME from {names}")
        if own:
            species[number] = _gth_entry(own[0][1] or [""], f"{path}, {' '.join(own[0][0][:2])}")
    return species


def _tabulated(r: Array, values: Array, beyond: Radial) -> Radial:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(r, values)
    return lambda at: np.asarray(np.where(at <= r[-1], spline(at.clip(0, r[-1])), beyond(at.clip(r[-1]))))


def _upf_species(upf: Mapping[str, Any], core: Array) -> Species:
    """UPF has energies in Rydberg, and each projector times r."""
    r, charge = np.array(upf["mesh"]["r"], float), float(upf["header"]["z_valence"])
    rydberg, part = ENERGIES["rydberg"], upf.get("nonlocal") or {}
    # Quantum ESPRESSO ends its radial integrals at 10 bohr, since the tables are noisy beyond.
    inner, local = r <= 10, np.array(upf["local"], float) * rydberg
    betas = part.get("beta", []) if upf["header"]["number_of_proj"] else []
    betas = [betas] if isinstance(betas, Mapping) else betas
    (used,) = np.nonzero([np.any(beta["content"]) for beta in betas])
    strengths = part["dij"] if betas else np.empty(0)
    strengths = np.reshape(strengths["content"] if isinstance(strengths, Mapping) else strengths, (len(betas),) * 2)
    # Version 1 lists each pair once.
    strengths = np.where(strengths == 0, strengths.T, strengths) * rydberg
    betas, strengths = [betas[k] for k in used], strengths[np.ix_(used, used)]
    momenta, shells = np.array([int(beta["angular_momentum"]) for beta in betas]), []
    for momentum in np.unique(momenta):
        tables = [np.array(betas[k]["content"], float) for k in np.flatnonzero(momenta == momentum)]
        ends = [min(np.flatnonzero(abs(table) > 1e-10 * abs(table).max())[-1] + 2, len(table)) for table in tables]
        # Very near the origin, a table's rounding over r is large.
        kept = [np.flatnonzero(r[:end] > 1e-3) for end in ends]
        radials = [_tabulated(r[k], table[k] / r[k], np.zeros_like) for table, k in zip(tables, kept, strict=True)]
        shells.append(
            Shell(int(momentum), radials, strengths[momenta == momentum][:, momenta == momentum], r[max(ends) - 1])
        )
    tabulated = _tabulated(r[inner], local[inner], lambda at: -charge / at)
    corrected = str(upf["header"]["core_correction"]).strip(".")[0] in "Tt"
    density = _tabulated(r[inner], core[: len(r)][inner], np.zeros_like) if corrected else None
    return Species(charge, tabulated, r[inner][-1], shells, density)


def _values_alone(beta: re.Match[str]) -> str:
    """In version 1, radii and a label may follow a projector's values."""
    return beta[1] + " ".join(beta[3].split()[: int(beta[2])]) + "\n"


def _has_spin_orbit(text: str, where: str) -> bool:
    """Version 1 lists j for each state, and then for each projector. Zeros there stand for no such terms."""
    rows = [row.split() for row in "".join(re.findall(r"<PP_ADDINFO>([^<]*)", text)).splitlines()]
    listed = " ".join(row[3 if len(row) == 5 else 1] for row in rows if len(row) in (2, 5))
    return bool(re.search(r"""has_so\s*=\s*["']\s*\.?T""", text, re.IGNORECASE) or numbers(listed, where).any())


def _from_upf(path: Path, text: str) -> dict[int, Species]:
    text = re.sub(r"<PP_INFO\b.*?</PP_INFO>|<!--.*?-->", "", text, flags=re.DOTALL)
    if re.search(
        r"""is_(ultrasoft|paw)\s*=\s*["']\s*\.?T|^\s*(US|PAW)\s|<PP_QIJ""", text, re.IGNORECASE | re.MULTILINE
    ):
        raise InputError(f"{path}: is ultrasoft or PAW, so its non-local term is not fixed; use a norm-conserving one")
    if _has_spin_orbit(text, str(path)):
        raise InputError(f"{path}: has spin-orbit terms, which are not supported; use a scalar-relativistic one")
    if re.search(r"""is_coulomb\s*=\s*["']\s*\.?T|<PP_LOCAL[^>]*1/r""", text, re.IGNORECASE):
        raise InputError(f"{path}: is a bare Coulomb potential, which no grid resolves; use a pseudopotential")
    parser, needed = extra("upf_tools"), "HEADER|MESH|LOCAL" + "|NONLOCAL" * ("<PP_BETA" in text)
    core = "".join(re.findall(r"<PP_NLCC\b[^>]*>([^<]*)", text)[-1:])
    # The other blocks are optional, and their free text or stray tags often break the parser.
    blocks = re.finditer(rf"<PP_({needed})\b(?:[^>]*/>|.*?</PP_\1>)", text, re.DOTALL)
    frame = re.search(r"<UPF\b[^>]*>", text)
    text = "\n".join([frame[0] if frame else "", *(block[0] for block in blocks), "</UPF>" if frame else ""])
    text = re.sub(r"(<PP_BETA>\s*\n.*\n\s*(\d+).*\n)([^<]*)", _values_alone, text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            upf = parser.UPFDict.from_str(text)
        return {atomic_number(str(upf["header"]["element"]).strip()): _upf_species(upf, numbers(core, str(path)))}
    except Exception as error:
        raise InputError(f"{path}: cannot be read as a norm-conserving UPF file ({reason(error)})") from None


def file_and_name(source: str) -> tuple[Path, str]:
    path, _, name = source.rpartition(":")
    return (Path(path), name) if path and not Path(source).exists() else (Path(source), "")


def pseudo_files(sources: Sequence[str]) -> list[Path]:
    return [file_and_name(source)[0] for source in sources]


def pseudo_atoms(sources: Sequence[str], atoms: Sequence[Atom]) -> tuple[dict[int, Species], list[Atom]]:
    """The species by atomic number, each from the first source that has it, and the atoms with their charges."""
    if not atoms:
        raise InputError("--pseudo needs atoms on a 3D grid, and the density's files list none; give them with --atoms")
    wanted, species = sorted({atom.number for atom in atoms}), dict[int, Species]()
    for source in sources:
        (path, name), missing = file_and_name(source), [number for number in wanted if number not in species]
        if not path.exists() and source.lower().startswith("gth-"):
            found = {number: named_species(source, SYMBOLS[number]) for number in missing}
        else:
            text = small_text(path)
            found = _from_upf(path, text) if "<PP_HEADER" in text else _from_gth(path, text, name, missing)
        if not set(found) & set(missing):
            raise InputError(f"{source}: has no pseudopotential for an element that still needs one")
        species = found | species
    if missing := [number for number in wanted if number not in species]:
        raise InputError(f"--pseudo: none is given for {', '.join(SYMBOLS[number] for number in missing)}")
    return species, [atom._replace(charge=species[atom.number].charge) for atom in atoms]
