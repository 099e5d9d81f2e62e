"""The error of a Gaussian basis in a density, as it shows in the local density approximation.

No smooth potential has a density made of Gaussians. So the LDA is solved twice, by PySCF in the basis and here on the
grid, and the density is multiplied by the ratio of the two. Gaiduk, Ryabinkin and Staroverov correct the potential in
the same way (J. Chem. Theory Comput. 9, 3959). Densities are electrons a site, with one for each spin channel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, SolverError
from ...extras import extra
from ...functionals.libxc import Libxc
from ...hamiltonian.hamiltonian import Hamiltonian
from ...inversion.ground_state.guess import one_orbital
from ...inversion.scales import ENOUGH
from ...parallel.backend import Array
from ...parallel.layout import Layout
from ...potentials.atoms import SYMBOLS, Atom
from ...potentials.hartree import Hartree
from ...potentials.interaction import Interaction
from ...potentials.pseudopotentials import Species
from ...reference.mean_field import densities_of, self_consistent_states
from ...space.space import Space

LDA = "lda,vwn"
# The correction ends at this share of the peak density.
TAIL = 1e-6
# Below this share of the peak, a basis says little about the density.
RELIABLE = 1e-4
# The share of the correction's effect on the potential that counts as its error.
REMAINDER = ENOUGH
# The error of the potential at the peak of an uncorrected density, in Hartree, as with a triple-zeta basis.
UNCORRECTED = 0.03
# The correction fades where a density exceeds the ground state's by so many times that one.
UNLIKE = 1.5
NO_CORRECTION = (
    "so the density cannot be corrected for its basis. That is usual where its levels cross, at a stretched bond. "
    "Invert the wave function with all electrons, or do without the correction (correct=False, or no --basis)"
)


def molecule_of(atoms: Sequence[Atom], species: Mapping[int, Species], basis: Any, electrons: Sequence[int]) -> Any:
    """`electrons` are those of each spin channel."""
    if any(kind.gth is None for kind in species.values()):
        raise InputError("--basis: needs GTH pseudopotentials, as Gaussian codes have them, and not UPF files")
    return extra("pyscf.gto").M(
        atom=[(SYMBOLS[atom.number], atom.position) for atom in atoms],
        unit="bohr",
        basis=basis,
        pseudo={SYMBOLS[number]: kind.gth for number, kind in species.items()},
        charge=round(sum(atom.charge for atom in atoms)) - sum(electrons),
        spin=electrons[0] - electrons[1] if len(electrons) == 2 else electrons[0] % 2,
        verbose=0,
    )


def on_block(
    space: Space, molecule: Any, matrices: Array, coefficients: Array, images: bool = False
) -> tuple[Array, Array]:
    """The densities of the matrices, and the orbitals with these coefficients, as amplitudes.

    With `images`, the functions repeat across the nearest face along each axis, as in a periodic code.
    """
    points = np.stack([x.ravel() for x in np.broadcast_arrays(*space.coordinates())], -1)
    densities, orbitals = np.empty((len(matrices), len(points))), np.empty((coefficients.shape[1], len(points)))
    middle, periods = [x.mean() for x in space.grid.axes], np.diag(np.multiply(space.grid.shape, space.grid.spacings))
    for first in range(0, len(points), 4096):
        own = points[part := slice(first, first + 4096)]
        places = [own, *(own - np.where(own > middle, 1, -1) * period for period in periods if images)]
        basis = sum(molecule.eval_gto("GTOval", each, cutoff=1e-30) for each in places)
        for density, matrix in zip(densities, matrices, strict=True):
            density[part] = np.einsum("pa,pa->p", basis @ matrix, basis)
        orbitals[:, part] = (basis @ coefficients).T
    cell, shape = space.grid.cell, space.layout.local_shape
    return densities.reshape(len(densities), *shape) * cell, orbitals.reshape(len(orbitals), *shape) * cell**0.5


def _lda_coefficients(molecule: Any, polarised: bool, start: Array | None) -> list[Array]:
    """Those of the occupied orbitals of each spin that has any."""
    dft = extra("pyscf.dft")
    field = (dft.UKS if polarised else dft.RKS)(molecule, xc=LDA)
    field.set(conv_tol=1e-12, conv_tol_grad=1e-7, verbose=0, chkfile=None).grids.level = 5
    if not (field.run(start).converged or (field := field.newton().run()).converged):
        raise SolverError(f"the LDA does not converge for this molecule, {NO_CORRECTION}")
    pairs = zip(field.mo_coeff, field.mo_occ, strict=True) if polarised else [(field.mo_coeff, field.mo_occ)]
    return [np.asarray(each[:, held > 0]) for each, held in pairs if held.any()]


def _blurred(space: Space, errors: Array, density: Array) -> Array:
    """Their root mean square over the electrons nearby, since the errors of a basis pass through zero."""
    blurs = [np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * 0.3**2)) for x in space.grid.axes]
    squares, weights = space.product_along(blurs, np.array([density * errors**2, density]))
    return np.sqrt(squares / weights)


class Correction(NamedTuple):
    in_basis: Array
    on_grid: Array
    faint: float
    error: Array  # what is left of the basis in the potential, in Hartree

    def _trust(self, densities: Array, channel: int | slice) -> Array:
        """From 1 to 0. Where a density is far above the ground state's, it comes from other functions of the basis."""
        excess = (densities + self.faint) / (self.in_basis[channel] + self.faint) - 1
        return np.asarray((1 + (excess.clip(0) / UNLIKE) ** 4) ** -0.5)

    def __call__(self, densities: Array, channel: int) -> Array:
        """In the tails the correction is a factor, and then it ends."""
        trust, ratio = self._trust(densities, channel), (densities + self.faint) / (self.in_basis[channel] + self.faint)
        return trust * self.on_grid[channel] * ratio + (1 - trust) * densities

    def error_left(self, layout: Layout, densities: Array) -> Array:
        """In the potential of these channels' densities, on the whole grid."""
        doubt = 1 - self._trust(densities, slice(None)).min(0)
        error, doubt, total = layout.gather(np.array([self.error, doubt, densities.sum(0)]))
        return np.asarray(np.hypot(error, doubt * uncorrected_error(total)))


def correction(
    hamiltonian: Hamiltonian,
    external: Array,
    molecule: Any,
    polarised: bool,
    start: Array | None = None,
    images: bool = False,
) -> Correction:
    """`external` is the ions' local potential, alone in space. `start` is a density matrix that picks an open shell."""
    hartree = Hartree(hamiltonian.space, Interaction("coulomb", periodic=False))
    functional = Libxc(hamiltonian.space, LDA, polarised)
    coefficients = hamiltonian.team.on_root(
        lambda: _lda_coefficients(molecule, polarised, start), lambda error: InputError(f"PySCF: {error}")
    )

    def potentials_of(states: Sequence[Array]) -> Array:
        densities = densities_of(occupations, states)
        return external + hartree(densities.sum(0)) + functional(densities)

    orbitals = [on_block(hamiltonian.space, molecule, np.empty(0), each, images)[1] for each in coefficients]
    occupations = [np.full(len(each), 2.0 - polarised) for each in orbitals]
    in_basis = densities_of(occupations, orbitals)
    try:
        on_grid = densities_of(occupations, self_consistent_states(hamiltonian, potentials_of, occupations, orbitals))
    except SolverError:
        raise SolverError(f"the LDA does not converge on the grid, {NO_CORRECTION}") from None
    faint = TAIL * hamiltonian.layout.peak(on_grid)
    totals = [each.sum(0) + faint for each in (in_basis, on_grid)]
    effect = one_orbital(hamiltonian.space, totals[0]) - one_orbital(hamiltonian.space, totals[1])
    effect -= hamiltonian.layout.dot(effect, totals[1]) / hamiltonian.layout.total(totals[1])
    return Correction(in_basis, on_grid, faint, REMAINDER * _blurred(hamiltonian.space, effect, totals[1]))


def uncorrected_error(density: Array) -> Array:
    """The typical error of the potential if the basis is not corrected for. It grows where the density is low."""
    return UNCORRECTED * (density.clip(0) / density.max() + TAIL) ** -0.25
