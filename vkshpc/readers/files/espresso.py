"""The save folder of Quantum ESPRESSO's pw.x, from version 6.2 on. Its XML file is in Hartree atomic units."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from ...errors import InputError, reason
from ...parallel.backend import Array
from ...potentials.atoms import Atom, atomic_number
from .snapshot import Snapshot, box_axes, check_size

DESCRIPTION, DENSITIES = "data-file-schema.xml", ("charge-density.dat", "charge-density.hdf5")
SMEARINGS = {"fd": "fermi-dirac", "gaussian": "gaussian", "mp": "methfessel-paxton", "mv": "marzari-vanderbilt"}
# What these add to the Hamiltonian is not in ours.
OTHER_TERMS = {
    "input/electric_field": "an electric field",
    "input/boundary_conditions": "other than periodic boundaries",
    "output/dft/dftU": "a Hubbard U",
}


def save_folder(path: Path) -> Path | None:
    """The folder itself, if this is one or a file in one."""
    folder = path.parent if path.name in (DESCRIPTION, *DENSITIES) else path
    return folder if (folder / DESCRIPTION).is_file() else None


def _numbers(element: Any) -> Array:
    return np.array(element.text.split(), float)


def _records(path: Path) -> Iterator[bytes]:
    """Those of a Fortran file. Each has its length before it and after it."""
    rest = memoryview(path.read_bytes())
    while rest:
        size = int.from_bytes(rest[:4], "little")
        if rest[4 + size : 8 + size] != rest[:4]:
            raise InputError(f"{path}: is truncated, or is no little-endian Fortran file")
        yield bytes(rest[4 : 4 + size])
        rest = rest[8 + size :]


def _waves(path: Path) -> tuple[Array, list[Array]]:
    """The whole numbers of each wave, and its amplitudes in the density and in any magnetisation."""
    if path.suffix == ".hdf5":
        with h5py.File(path, "r") as file:
            parts = [np.array(file[name], float).view(complex) for name in ("rhotot_g", "rhodiff_g") if name in file]
            return np.array(file["MillerIndices"], int), parts
    _, _, miller, *others = _records(path)
    return np.frombuffer(miller, "<i4").reshape(-1, 3), [np.frombuffer(each, "<c16") for each in others]


class SaveFolder:
    """`kpoints` has a row for each: its shares of the reciprocal vectors, and its weight."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.where = folder, str(folder / DESCRIPTION)
        try:
            self._read(ElementTree.parse(folder / DESCRIPTION).getroot())
        except (OSError, SyntaxError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{self.where}: is not that of a finished run of pw.x ({reason(error)})") from None

    def _read(self, root: Any) -> None:
        bands, structure = root.find("output/band_structure"), root.find("output/atomic_structure")
        kind, occupations = root.findtext("input/control_variables/calculation"), bands.findtext("occupations_kind")
        refusals = {
            "its spins are not collinear": bands.findtext("noncolin") == "true",
            f"a run of the kind '{kind}' has replaced the density's k-points; run 'scf' again": kind
            in ("nscf", "bands"),
            f"its occupations are '{occupations}'; use 'fixed' or 'smearing'": occupations not in ("fixed", "smearing"),
        }
        if text := next((text for text, applies in refusals.items() if applies), None):
            raise InputError(f"{self.where}: {text}")
        self.cell = np.array([_numbers(structure.find(f"cell/a{k}")) for k in (1, 2, 3)])
        self.shape = tuple(int(root.find("output/basis_set/fft_grid").get(f"nr{k}")) for k in (1, 2, 3))
        self.cutoff, self.polarised = float(root.findtext("output/basis_set/ecutwfc")), bands.findtext("lsda") == "true"
        self.smearing = float(bands.find("smearing").get("degauss")) if occupations == "smearing" else 0.0
        self.smearing_kind = SMEARINGS[bands.findtext("smearing").strip() if self.smearing else "fd"]
        points, scaled = bands.findall("ks_energies/k_point"), self.cell.T / float(structure.get("alat"))
        self.kpoints = np.array([[*_numbers(each) @ scaled, float(each.get("weight"))] for each in points])
        self.kpoints = self.kpoints[self.kpoints[:, 3] > 0]
        self._read_atoms(root, structure)
        self.notes = [
            f"{self.where}: the run had {text}, whose effect ends up in v_xc"
            for path, text in OTHER_TERMS.items()
            if root.find(path) is not None
        ]
        if root.findtext("output/convergence_info/scf_conv/convergence_achieved") == "false":
            self.notes.append(f"{self.where}: the run has not converged")

    def _read_atoms(self, root: Any, structure: Any) -> None:
        """A label starts with its element's symbol. pw.x copies the pseudopotentials into the folder."""
        kinds, files = root.find("output/atomic_species"), dict[int, Path]()
        numbers = {
            each.get("name"): atomic_number(name := each.get("name"))
            or atomic_number(name[:2])
            or atomic_number(name[:1])
            for each in kinds.iter("species")
        }
        for each in kinds.iter("species"):
            name = Path(each.findtext("pseudo_file").strip()).name
            path = self.folder / name if (self.folder / name).exists() else Path(kinds.get("pseudo_dir", ""), name)
            if files.setdefault(numbers[each.get("name")], path) != path:
                raise InputError(f"{self.where}: has two pseudopotentials for one element, which is not supported")
        self.pseudopotentials = [*files.values()]
        self.atoms = [Atom(numbers[each.get("name")], 0.0, tuple(_numbers(each))) for each in structure.iter("atom")]

    @property
    def density_file(self) -> Path:
        if (path := next((self.folder / name for name in DENSITIES if (self.folder / name).is_file()), None)) is None:
            raise InputError(f"{self.folder}: has no {' or '.join(DENSITIES)}")
        return path

    def density(self, spin: str) -> Snapshot:
        """Of the spin "up" or "down", or else of both. A run at Gamma alone stores half of the waves."""
        check_size(self.shape, self.where)
        path, spectrum = self.density_file, np.zeros(self.shape, complex)
        try:
            miller, (amplitudes, *magnetisation) = _waves(path)
            amplitudes = (amplitudes + {"up": 1, "down": -1}[spin] * magnetisation[0]) / 2 if spin else amplitudes
            spectrum[tuple(-miller.T)], spectrum[tuple(miller.T)] = amplitudes.conj(), amplitudes
        except (OSError, LookupError, ValueError) as error:
            raise InputError(f"{path}: is not the density of {self.where} ({reason(error)})") from None
        axes, directions = box_axes(np.zeros(3), self.cell / np.array(self.shape)[:, None], self.shape, self.where)
        values, units = np.fft.ifftn(spectrum, norm="forward").real, {"length": "bohr", "values": "1/bohr^3"}
        snapshot = Snapshot(
            str(self.folder), values, axes, None, units, kinetic="fourier", atoms=self.atoms, directions=directions
        )
        snapshot.notes, snapshot.extras = self.notes * (spin != "down"), {"kpoints": self.kpoints}
        return snapshot
