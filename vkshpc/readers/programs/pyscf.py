"""PySCF's molecules, and their density matrices."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...basis.gaussians import Gaussians
from ...errors import InputError
from ...extras import extra
from ...hamiltonian.hamiltonian import hamiltonian_on
from ...parallel.backend import Array
from ...parallel.team import Team
from ...potentials.atoms import Atom, atomic_number
from ...potentials.interaction import Interaction
from ...potentials.ions import ionic_terms
from ...potentials.pseudopotentials import RADII, Species, gth_species
from ...space.grid import Grid
from ...storage.schema import SPINS
from ..arguments import numeric
from ..density_matrices import seems_among_orbitals
from .gaussians import correction, on_block, uncorrected_error

# The default spacing, over the smallest radius in the pseudopotentials.
SPACING = 1.1


def _species(parameters: list[Any]) -> Species:
    electrons, radius, _, terms, _, *shells = parameters
    return gth_species(electrons, radius, terms, [(shell[0], np.array(shell[2], float)) for shell in shells])


def named_species(name: str, symbol: str) -> Species:
    """From one of the sets that come with PySCF, such as gth-pade."""
    basis = extra("pyscf.gto.basis")
    try:
        return _species(basis.load_pseudo(name, symbol))
    except (RuntimeError, LookupError, OSError, ValueError):
        raise InputError(f"{name}: is no file, and PySCF has no such pseudopotential for {symbol}") from None


def _ions(molecule: Any) -> tuple[list[Atom], dict[int, Species]]:
    if hasattr(molecule, "lattice_vectors"):
        raise InputError("PySCF: periodic cells and k-points are not supported; give a molecule")
    atoms, parameters = [], dict[int, Any]()
    for k, position in enumerate(molecule.atom_coords()):
        symbol = molecule.atom_pure_symbol(k)
        if not (number := atomic_number(symbol)):
            continue  # A ghost has basis functions only.
        if (found := molecule._pseudo.get(molecule.atom_symbol(k), molecule._pseudo.get(symbol))) is None:
            raise InputError(f"PySCF: {symbol} has no GTH pseudopotential; build the molecule with pseudo='gth-pade'")
        if parameters.setdefault(number, found) != found:
            raise InputError(f"PySCF: all atoms of {symbol} must have the same pseudopotential")
        atoms.append(Atom(number, float(sum(found[0])), tuple(position)))
    species = {number: _species(found) for number, found in parameters.items()}
    if molecule.cart and any(shell.momentum > 1 for kind in species.values() for shell in kind.shells):
        raise InputError("PySCF: with cart=True its d and f projectors are not the pseudopotential's; use cart=False")
    return atoms, species


def _matrices(molecule: Any, density_matrix: ArrayLike) -> Array:
    """The real, symmetric parts, which alone make the density, as (spin channels, frames, nao, nao)."""
    given, size = numeric("density_matrix", density_matrix, dtype=complex), molecule.nao
    if given.ndim not in (2, 3, 4) or given.shape[-2:] != (size, size) or not np.isfinite(given).all():
        raise InputError(f"density_matrix: must be finite, with shape ([frames,] [2 spins,] {size}, {size})")
    matrices = (given + given.swapaxes(-1, -2)).real / 2
    counts = (matrices * (overlap := molecule.intor("int1e_ovlp"))).sum((-1, -2))
    if any(seems_among_orbitals(each, overlap) for each in matrices.reshape(-1, size, size)):
        raise InputError(
            "density_matrix: seems to be in the MO basis, since its plain trace is the number of electrons. It must be "
            "in the AO basis: use make_rdm1(ao_repr=True), or C @ matrix @ C.T with the orbitals' coefficients C"
        )
    if counts.shape[-1:] == (2,) and abs(counts - molecule.nelec).max() < 1e-3 * molecule.nelectron:
        return matrices.reshape(-1, 2, size, size).swapaxes(0, 1)
    if molecule.spin or given.ndim == 4:
        raise InputError(
            "density_matrix: must be a pair of matrices for each time, with {} electrons up and {} down".format(
                *molecule.nelec
            )
        )
    if abs(counts / molecule.nelectron - 1).max() > 1e-3:
        raise InputError(
            f"density_matrix: holds {counts.flat[abs(counts - molecule.nelectron).argmax()]:.6g} electrons, and the "
            f"molecule {molecule.nelectron}; it must be in the AO basis, and summed over spins or a pair"
        )
    return np.asarray(matrices.reshape(1, -1, size, size))


def has_all_electrons(molecule: Any) -> bool:
    return not (hasattr(molecule, "lattice_vectors") or molecule._pseudo or molecule._ecp)


def all_electron_basis(molecule: Any) -> Gaussians:
    if not hasattr(molecule, "_bas") or not has_all_electrons(molecule) or not molecule.nbas:
        raise InputError("molecule: must be a built PySCF molecule with all its electrons, and no periodic cell")
    return Gaussians.of(molecule)


def density_frames(molecule: Any, density_matrix: ArrayLike) -> list[tuple[Array, None]]:
    """As `from_wave_function` takes them."""
    matrices = _matrices(molecule, density_matrix)
    return [(each if len(each) == 2 else each[0], None) for each in matrices.swapaxes(0, 1)]


def trace_keywords(
    molecule: Any,
    density_matrix: ArrayLike,
    spacing: float | None,
    margin: float,
    kinetic: str,
    correct: bool,
    comm: Any,
) -> tuple[dict[str, Any], Array]:
    """Those of `Trace`, and the error that the basis leaves in the potential."""
    (atoms, species), matrices = _ions(molecule), _matrices(molecule, density_matrix)
    polarised = len(matrices) == 2
    electrons = np.array(molecule.nelec if polarised else [molecule.nelectron])
    electrons, spins = electrons[held := np.flatnonzero(electrons)], [SPINS[k] for k in held]
    if spacing is None:
        reaches = [kind.reach for kind in species.values()]
        spacing = SPACING / RADII * min(reaches + [shell.reach for kind in species.values() for shell in kind.shells])
    if not (0 < spacing < margin < np.inf):
        raise InputError(f"spacing: must be positive and less than the margin, not {spacing} and {margin}")
    positions = np.array([atom.position for atom in atoms]).T
    counts = [int(np.ceil((np.ptp(x) + 2 * margin) / spacing)) + 1 for x in positions]
    axes = tuple(
        (x.min() + x.max()) / 2 + spacing * (np.arange(n) - (n - 1) / 2) for x, n in zip(positions, counts, strict=True)
    )
    with Team(comm) as team:
        team.require_memory(8.0 * prod(counts) * (3 * prod(matrices.shape[:2]) + 10), "the density on this grid")
        # The molecule is alone in space, also where the kinetic form is periodic.
        external, projectors = ionic_terms(Grid(axes), atoms, species)
        hamiltonian = hamiltonian_on(team, Grid(axes, kinetic), projectors)
        matrices, none = team.comm.bcast(matrices), np.empty((molecule.nao, 0))
        densities = np.array([on_block(hamiltonian.space, molecule, each, none)[0] for each in matrices[held]])
        shares = (hamiltonian.layout.total(densities) / electrons[:, None]).ravel()
        if abs((worst := shares[abs(shares - 1).argmax()]) - 1) > 0.01:
            raise InputError(f"the grid holds {worst:.1%} of the electrons; widen the margin, or lower the spacing")
        error = uncorrected_error(hamiltonian.layout.gather(densities[:, 0].sum(0)))
        if correct:
            start = matrices[:, 0] if polarised else None
            corrected = correction(hamiltonian, external[hamiltonian.layout.block], molecule, polarised, start)
            error = corrected.error_left(hamiltonian.layout, densities[:, 0])
            densities = np.array([corrected(each, channel) for channel, each in enumerate(densities)])
        totals = hamiltonian.layout.total(densities) / electrons[:, None]
        density = hamiltonian.layout.gather(densities / (totals * hamiltonian.grid.cell)[..., None, None, None])
    keywords = {"density": density[0], "axes": axes, "occupations": [2.0] * (molecule.nelectron // 2), "atoms": atoms}
    if polarised:
        keywords["density"] = dict(zip(spins, density, strict=True))
        keywords["occupations"] = dict(zip(spins, map(np.ones, electrons), strict=True))
    keywords |= {"kinetic": kinetic, "v_ext": external, "interaction": Interaction("coulomb", periodic=False)}
    keywords |= {"projectors": projectors.values, "strengths": projectors.strengths} if projectors else {}
    return keywords, error
