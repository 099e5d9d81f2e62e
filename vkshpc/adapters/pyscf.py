"""PySCF's molecules with GTH pseudopotentials, and their density matrices."""

from __future__ import annotations

import logging
from importlib import import_module
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolverError
from ..inputs.arguments import numeric
from ..lattice.lattice import Lattice
from ..lattice.potentials.atoms import Atom, atomic_number
from ..lattice.potentials.hartree import Hartree
from ..lattice.potentials.interaction import Interaction
from ..lattice.potentials.pseudopotentials import RADII, Species, gth_species, ionic_terms
from ..lattice.space.grid import Grid
from ..lattice.space.polynomials import combine
from ..parallel.backend import Array
from ..parallel.team import Team
from ..reference.mean_field import self_consistent_density

logger = logging.getLogger("vkshpc")
LDA = "lda,vwn"
# The default spacing, over the smallest radius in the pseudopotentials.
SPACING = 1.1
# The correction ends at this share of the peak density.
TAIL = 1e-6
# Below this share of the peak, a basis says little about the density.
RELIABLE = 1e-4


def _module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError("this needs PySCF: install vkshpc with its [pyscf] extra") from None


def _species(parameters: list[Any]) -> Species:
    electrons, radius, _, terms, _, *shells = parameters
    return gth_species(sum(electrons), radius, terms, [(shell[0], np.array(shell[2], float)) for shell in shells])


def named_species(name: str, symbol: str) -> Species:
    """From one of the sets that come with PySCF, such as gth-pade."""
    basis = _module("pyscf.gto.basis")
    try:
        return _species(basis.load_pseudo(name, symbol))
    except (RuntimeError, LookupError, OSError, ValueError):
        raise InputError(f"{name}: is no file, and PySCF has no such pseudopotential for {symbol}") from None


def _ions(molecule: Any) -> tuple[list[Atom], dict[int, Species]]:
    if hasattr(molecule, "lattice_vectors"):
        raise InputError("PySCF: periodic cells and k-points are not supported; give a molecule")
    if molecule.spin:
        raise InputError("PySCF: needs a closed-shell molecule")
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
    return atoms, {number: _species(found) for number, found in parameters.items()}


def _matrices(molecule: Any, density_matrix: ArrayLike) -> Array:
    """The real, symmetric parts, which alone make the density."""
    given, size = numeric("density_matrix", density_matrix, dtype=complex), molecule.nao
    if given.ndim not in (2, 3) or given.shape[-2:] != (size, size) or not np.isfinite(given).all():
        raise InputError(f"density_matrix: must be finite, with shape ({size}, {size}) or (frames, {size}, {size})")
    matrices = (given + given.swapaxes(-1, -2)).real.reshape(-1, size, size) / 2
    counts = (matrices * molecule.intor("int1e_ovlp")).sum((1, 2))
    if abs(counts / molecule.nelectron - 1).max() > 1e-3:
        raise InputError(
            f"density_matrix: holds {counts[abs(counts - molecule.nelectron).argmax()]:.6g} electrons, and the "
            f"molecule {molecule.nelectron}; it must be in the AO basis, and summed over spins"
        )
    return np.asarray(matrices)


def _on_block(lattice: Lattice, molecule: Any, matrices: Array, coefficients: Array) -> tuple[Array, Array]:
    """The densities of the matrices, and the orbitals with these coefficients, as lattice values."""
    points = np.stack([x.ravel() for x in np.broadcast_arrays(*lattice.coordinates())], -1)
    densities, orbitals = np.empty((len(matrices), len(points))), np.empty((coefficients.shape[1], len(points)))
    for first in range(0, len(points), 4096):
        basis = molecule.eval_gto("GTOval", points[part := slice(first, first + 4096)], cutoff=1e-30)
        densities[:, part] = [np.einsum("pa,pa->p", basis @ matrix, basis) for matrix in matrices]
        orbitals[:, part] = (basis @ coefficients).T
    cell, shape = lattice.grid.cell, lattice.layout.local_shape
    return densities.reshape(len(densities), *shape) * cell, orbitals.reshape(len(orbitals), *shape) * cell**0.5


def _lda_orbitals(molecule: Any) -> Array:
    field = _module("pyscf.dft").RKS(molecule, xc=LDA).set(conv_tol=1e-12, conv_tol_grad=1e-7, verbose=0, chkfile=None)
    field.grids.level = 5
    if not field.run().converged:
        raise SolverError("PySCF's LDA does not converge for this molecule, so its density cannot be corrected")
    return np.asarray(field.mo_coeff[:, field.mo_occ > 0])


def _corrected(lattice: Lattice, external: Array, densities: Array, orbitals: Array) -> Array:
    """Less the basis' error in the LDA density. In the tails, the correction is a factor and then ends."""
    hartree, functional = Hartree(lattice, Interaction("coulomb", periodic=False)), _module("pyscf.dft.libxc")

    def potential_of(density: Array) -> Array:
        local = functional.eval_xc(LDA, density.ravel() / lattice.grid.cell)[1][0] if density.size else density
        return np.asarray(external + hartree(density) + local.reshape(density.shape))

    in_basis = combine(occupations := np.full(len(orbitals), 2.0), orbitals**2)
    on_grid = self_consistent_density(lattice, potential_of, occupations, orbitals)
    faint = TAIL * lattice.layout.peak(on_grid)
    return np.asarray(on_grid * (densities + faint) / (in_basis + faint))


def trace_keywords(
    molecule: Any,
    density_matrix: ArrayLike,
    spacing: float | None,
    margin: float,
    kinetic: str,
    correct: bool,
    comm: Any,
) -> dict[str, Any]:
    (atoms, species), matrices = _ions(molecule), _matrices(molecule, density_matrix)
    if spacing is None:
        spacing = (
            SPACING
            / RADII
            * min(min([kind.reach, *(shell.reach for shell in kind.shells)]) for kind in species.values())
        )
    if not (0 < spacing < margin < np.inf):
        raise InputError(f"spacing: must be positive and less than the margin, not {spacing} and {margin}")
    positions = np.array([atom.position for atom in atoms]).T
    counts = [int(np.ceil((np.ptp(x) + 2 * margin) / spacing)) + 1 for x in positions]
    axes = tuple(
        (x.min() + x.max()) / 2 + spacing * (np.arange(n) - (n - 1) / 2) for x, n in zip(positions, counts, strict=True)
    )
    with Team(comm) as team:
        team.require_memory(8.0 * prod(counts) * (3 * len(matrices) + 10), "the density on this grid")
        # The molecule is alone in space, also where the kinetic form is periodic.
        external, projectors = ionic_terms(Grid(axes), atoms, species)
        lattice = Lattice(team, Grid(axes, kinetic), projectors)
        coefficients = np.empty((molecule.nao, 0))
        if correct:
            coefficients = team.on_root(lambda: _lda_orbitals(molecule), lambda error: InputError(f"PySCF: {error}"))
        densities, orbitals = _on_block(lattice, molecule, team.comm.bcast(matrices), coefficients)
        if correct:
            densities = _corrected(lattice, external[lattice.layout.block], densities, orbitals)
        totals = lattice.layout.total(densities) / molecule.nelectron
        if abs(totals - 1).max() > 0.01:
            raise InputError(f"the grid holds {totals[0]:.1%} of the electrons; widen the margin, or lower the spacing")
        density = lattice.layout.gather(densities / (totals * lattice.grid.cell).reshape(-1, 1, 1, 1))
    keywords = {"density": density, "axes": axes, "occupations": [2.0] * (molecule.nelectron // 2), "atoms": atoms}
    keywords |= {"kinetic": kinetic, "v_ext": external, "interaction": Interaction("coulomb", periodic=False)}
    return keywords | ({"projectors": projectors.values, "strengths": projectors.strengths} if projectors else {})
