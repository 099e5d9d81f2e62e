"""Wave functions in Gaussian bases, from TREXIO and Molden files."""

import io
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...basis.gaussians import Gaussians, Shell
from ...errors import InputError, naming
from ...extras import extra
from ...parallel.backend import Array
from ...parallel.memory import node_memory
from ...storage.hdf5 import opened
from ...storage.wave_functions import HIGHEST_MOMENTUM
from .text import text_lines

PSEUDOPOTENTIALS = "has pseudopotentials, and all electrons are needed here"
# A sparse matrix is read in pieces of so many entries.
PIECE = 2**20


class OrbitalFile(NamedTuple):
    """The matrices are as `Trace.from_wave_function` takes them."""

    gaussians: Gaussians
    orbitals: Array
    one_body: Any
    two_body: Any = None
    warning: str | None = None


def _is_trexio(path: Path) -> bool:
    if path.is_dir():
        return (path / "nucleus.txt").is_file()
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with opened(path) as data:
        return "nucleus" in data


def _is_molden(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return b"[molden format]" in file.read(4096).lower() or path.suffix.lower() == ".molden"
    except OSError:
        return False


def holds_orbitals(path: Path) -> bool:
    return _is_trexio(path) or _is_molden(path)


def _from_occupations(
    gaussians: Gaussians, orbitals: list[Array], occupations: list[Array], open_shells: int
) -> OrbitalFile:
    """Natural orbitals, in one set or in one for each spin. In one set, the singly occupied ones are of spin up."""
    if len(orbitals) == 1 and open_shells:
        if abs(occupations[0] - occupations[0].round()).max() > 1e-6:
            raise InputError("an open shell needs natural orbitals for each spin, and these are summed over the spins")
        orbitals, occupations = orbitals * 2, [occupations[0].clip(max=1), (occupations[0] - 1).clip(0)]
    matrices = [columns * shares @ columns.T for columns, shares in zip(orbitals, occupations, strict=True)]
    frame = gaussians.orthonormal()
    for columns in orbitals:
        if abs(columns.T @ gaussians.overlap @ columns - np.eye(columns.shape[1])).max(initial=0) > 1e-2:
            raise InputError("its orbitals are not orthonormal, so its basis is not normalised as the format says")
    return OrbitalFile(gaussians, frame, np.squeeze(frame.T @ gaussians.overlap @ matrices @ gaussians.overlap @ frame))


def _read_molden(path: Path) -> OrbitalFile:
    """PySCF's reader takes only a file's name, and the locale's encoding."""
    with text_lines(path) as given:
        lines = [line.strip() for line in given]
    with TemporaryDirectory() as folder, warnings.catch_warnings(), redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        (plain := Path(folder, "plain")).write_text("\n".join(lines) + "\n", "ascii", "replace")
        molecule, _, orbitals, occupations, _, _ = extra("pyscf.tools.molden").load(str(plain))
    if molecule.ecp or molecule._ecp or any(line.lower() in ("[core]", "[pseudo]") for line in lines):
        raise InputError(PSEUDOPOTENTIALS)
    if orbitals is None:
        raise InputError("has no section [MO]")
    orbitals, occupations = (list(each) if isinstance(orbitals, tuple) else [each] for each in (orbitals, occupations))
    single = int((abs(occupations[0] - 1) < 1e-6).sum()) * np.allclose(occupations[0], occupations[0].round())
    open_shells = single or round(sum(each.sum() for each in occupations)) % 2
    return _from_occupations(Gaussians.of(molecule), orbitals, occupations, open_shells)


class _Trexio:
    def __init__(self, file: Any) -> None:
        self._file, self._library = file, extra("trexio")

    def has(self, *names: str) -> bool:
        return all(getattr(self._library, f"has_{name}", lambda file: False)(self._file) for name in names)

    def __call__(self, name: str, default: Any = None) -> Any:
        if not self.has(name):
            if default is None:
                raise InputError(f"has no {name.replace('_', '.', 1)}")
            return default
        return getattr(self._library, f"read_{name}")(self._file)

    def pairs(self, name: str, size: int) -> Array:
        """In PySCF's order, from the physicists'."""
        if 6 * 8 * size**4 > node_memory():
            raise InputError(f"its two-body matrix of {size} orbitals needs more memory than there is")
        matrix, first, ended = np.zeros((size,) * 4), 0, False
        while not ended:
            indices, values, count, ended = getattr(self._library, f"read_{name}")(self._file, first, PIECE)
            matrix[tuple(np.asarray(indices)[:count].T)], first = values[:count], first + count
        return matrix.transpose(0, 2, 1, 3)

    def basis(self) -> tuple[Gaussians, Array]:
        """Also the matrix that takes the file's coefficients to those of PySCF's functions."""
        if self("basis_type").lower() != "gaussian" or np.any(self("basis_r_power", 0)) or self("pbc_periodic", 0):
            raise InputError("must be of a molecule, in a basis of plain Gaussians")
        if np.any(self("ecp_z_core", 0)):
            raise InputError(PSEUDOPOTENTIALS)
        cartesian, owners, exponents = bool(self("ao_cartesian")), self("basis_shell_index"), self("basis_exponent")
        weights, norm = self("basis_coefficient") * self("basis_prim_factor"), extra("pyscf.gto").gto_norm
        shells, order, kinds = [], list[int](), self("ao_shell")
        described = zip(
            self("basis_nucleus_index"), self("basis_shell_ang_mom"), self("basis_shell_factor"), strict=True
        )
        for number, (atom, momentum, factor) in enumerate(described):
            if not 0 <= momentum <= HIGHEST_MOMENTUM:
                raise InputError(f"has a shell of angular momentum {momentum}")
            # PySCF's harmonics are normalised on the sphere, and so are its Cartesian s and p functions.
            factor *= 1 if cartesian and momentum > 1 else np.sqrt(4 * np.pi / (2 * momentum + 1))
            own, members = owners == number, np.flatnonzero(kinds == number)
            shells.append(
                Shell(int(atom), int(momentum), exponents[own], factor * weights[own] / norm(momentum, exponents[own]))
            )
            wanted = (1, -1, 0) if momentum == 1 else range(-momentum, momentum + 1)
            order += [*members] if cartesian else [members[2 * abs(m) - (m > 0)] for m in wanted]
        gaussians = Gaussians(self("nucleus_charge").round().astype(int), self("nucleus_coord"), shells, cartesian)
        return gaussians, np.diag(self("ao_normalization"))[order]


def _read_trexio(path: Path) -> OrbitalFile:
    library = extra("trexio")
    with library.File(str(path), "r", library.TREXIO_TEXT if path.is_dir() else library.TREXIO_HDF5) as file:
        read = _Trexio(file)
        if np.any(read("mo_coefficient_im", 0)):
            raise InputError("has complex orbitals, which are not supported")
        (gaussians, turn), up, down = read.basis(), read("electron_up_num"), read("electron_dn_num")
        orbitals, spins = turn @ read("mo_coefficient").T, np.asarray(read("mo_spin", 0))
        size, by_spin = orbitals.shape[1], ("rdm_2e_upup", "rdm_2e_updn", "rdm_2e_dndn")
        if not (read.has("rdm_1e_up", "rdm_1e_dn") or (read.has("rdm_1e") and up == down)):
            sets = [spins == spin for spin in (0, 1)] if spins.any() else [slice(None)]
            return _from_occupations(
                gaussians,
                [orbitals[:, each] for each in sets],
                [read("mo_occupation")[each] for each in sets],
                up - down,
            )
        if spins.any():
            raise InputError("has density matrices among different orbitals for each spin, which are not supported")
        ones = [read("rdm_1e")] if up == down and read.has("rdm_1e") else [read("rdm_1e_up"), read("rdm_1e_dn")]
        if up == down and read.has("rdm_2e"):
            return OrbitalFile(gaussians, orbitals, sum(ones), read.pairs("rdm_2e", size))
        if not read.has("rdm_2e_updn"):
            unused = "an open shell needs its two-body matrix by spins, so only its density is used"
            return OrbitalFile(
                gaussians, orbitals, sum(ones) if up == down else ones, None, unused * read.has("rdm_2e")
            )
        twos = [read.pairs(name, size) if read.has(name) else np.zeros((size,) * 4) for name in by_spin]
    # The format's up-down matrix has both orders of the spins. Some programs write one.
    both = np.einsum("pprr", twos[1]) > 1.5 * up * down
    if up == down:
        return OrbitalFile(gaussians, orbitals, sum(ones), sum(twos) + (not both) * twos[1].transpose(2, 3, 0, 1))
    mixed = "its rdm.2e_updn does not say which electron has which spin, so only its density is used"
    return OrbitalFile(gaussians, orbitals, ones, None if both else twos, mixed * bool(both))


def read_orbital_file(path: Path) -> OrbitalFile:
    kind, read = ("TREXIO", _read_trexio) if _is_trexio(path) else ("Molden", _read_molden)
    with naming(path):
        try:
            return read(path)
        except InputError:
            raise
        except Exception as error:  # The libraries' readers raise all kinds.
            raise InputError(f"cannot be read as a {kind} file ({' '.join(repr(error).split())[:120]})") from None
