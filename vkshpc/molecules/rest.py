"""The Kohn-Sham ground state of a wave function's density, from the balance of their local energies.

That balance gives v_xc from the orbitals, which stay in the wave function's basis, and so is solved by iteration
(Ryabinkin, Kohut and Staroverov, Phys. Rev. Lett. 115, 083001). It holds for any frame, and for one that moves it gives
the potential that would hold its density still.
"""

from collections.abc import Sequence

import numpy as np

from ..basis.algebra import inverse_root
from ..errors import NotFollowedError
from ..extras import extra
from ..inversion.anderson import Anderson
from ..inversion.scales import MOST_STEPS, ROUGH, TIGHT
from ..parallel.backend import Array, logged
from .method import Solved
from .problem import Molecule, Source

# A Newton step assumes that no rotation of the orbitals costs less than this, in Hartree.
SOFTEST = 0.05


def natural_orbitals(molecule: Molecule, source: Source) -> Array:
    """As columns, from the fullest on."""
    points = molecule.points
    frame = points.gaussians.overlap @ points.orthonormal
    return np.asarray(points.orthonormal @ molecule.team.eigh(-frame.T @ source.matrix.real @ frame)[1])


def levels_of(molecule: Molecule, matrix: Array) -> tuple[Array, Array]:
    frame = molecule.points.orthonormal
    levels, vectors = molecule.team.eigh(frame.T @ matrix @ frame)
    return levels, frame @ vectors


class _Channel:
    """Its unknowns are the rotation of the occupied natural orbitals towards the others, and H among the former.

    Filling the lowest levels would not do: across a stretched bond, the slightest change of the potential would move
    all the charge.
    """

    def __init__(self, molecule: Molecule, source: Source) -> None:
        self._molecule, self.source, self._count = molecule, source, molecule.data.counts[source.channel]
        self._occupied, self._empty = np.split(natural_orbitals(molecule, source), [self._count], axis=1)
        self.ionisation, frame = source.ionisation(), molecule.points.gaussians.overlap @ self._occupied
        self._energy = source.energy + self.ionisation * source.matrix.real
        among = frame.T @ source.energy @ frame / (frame.T @ source.matrix.real @ frame).diagonal().mean()
        self.start = np.append(np.zeros(self._empty.shape[1] * self._count), among)
        self._newton: Array | None = None

    def take(self, unknowns: Array) -> None:
        rotation, among = (each.reshape(-1, self._count) for each in np.split(unknowns, [-(self._count**2)]))
        self._orbitals = (self._occupied + self._empty @ rotation) @ inverse_root(
            np.eye(self._count) + rotation.T @ rotation
        )
        self._others = self._empty - self._occupied @ rotation.T
        self._among, self._top = among, np.linalg.eigvalsh(among)[-1]
        self.matrix = self._molecule.data.filling * self._orbitals @ self._orbitals.T

    def _inverse_hessian(self, matrix: Array) -> Array:
        """That of the energy in a fixed v_xc, at the natural orbitals."""
        occupied, empty, molecule = self._occupied, self._empty, self._molecule
        hessian = np.kron(empty.T @ matrix @ empty, np.eye(self._count))
        hessian -= np.kron(np.eye(empty.shape[1]), occupied.T @ matrix @ occupied)
        if hessian.size:
            pairs = extra("pyscf.ao2mo").general(
                molecule.points.gaussians.molecule, (empty, occupied) * 2, compact=False
            )
            hessian += 2 * molecule.data.filling * pairs
        sizes, vectors = molecule.team.eigh(hessian)
        return np.asarray(vectors / sizes.clip(SOFTEST) @ vectors.T)

    def step(self, charge: Array, coulomb: Array) -> tuple[Array, float]:
        """The change of the unknowns, and the largest element of H that is not yet consistent."""
        source, orbitals = self.source, self._orbitals
        energy = self._molecule.data.filling * orbitals @ self._among @ orbitals.T - self._top * self.matrix
        local = np.array([source.matrix.real, self._energy, self.matrix, energy])
        self.fields = source.expanded(kohn_sham=self.matrix, charge=charge, local=local)
        self.hamiltonian = matrix = source.core + coulomb + self._molecule.points.matrix(self.fields.v_xc)
        self._newton = self._inverse_hessian(matrix) if self._newton is None else self._newton
        forces, change = (self._others.T @ matrix @ orbitals).ravel(), orbitals.T @ matrix @ orbitals - self._among
        return np.append(-self._newton @ forces, change), float(abs(np.append(forces, change)).max())

    def resting(self, offset: float, residual: float) -> Solved:
        """Its highest level is minus its ionisation energy. `offset` adds to that energy."""
        molecule, source, fields = self._molecule, self.source, self.fields
        levels, states = levels_of(molecule, self.hamiltonian)
        shift, orbitals = -self.ionisation - offset - levels[self._count - 1], states[:, : self._count]
        # The iteration may have ended on higher levels. The density that is reported is the ground state's in any case.
        if abs((filled := molecule.data.filling * orbitals @ orbitals.T) - self.matrix).max() > ROUGH:
            fields = molecule.fields(source.channel, source.time, fields.expansion._replace(kohn_sham=filled))
        return Solved(source, fields.changed(constant=np.array(shift)), orbitals, levels + shift, residual)


def stated_offset(molecule: Molecule, ionisations: Sequence[float]) -> float:
    """What a stated ionisation energy adds to that of each channel."""
    return 0.0 if molecule.ionisation is None else molecule.ionisation - min(ionisations)


@logged("VksGroundState")
def resting(molecule: Molecule, sources: Sequence[Source]) -> list[Solved]:
    """The highest level of each channel is minus its ionisation energy."""
    team, channels = molecule.team, [_Channel(molecule, each) for each in sources]
    unknowns, ends = (
        np.concatenate([each.start for each in channels]),
        np.cumsum([len(each.start) for each in channels]),
    )
    mix = Anderson(MOST_STEPS // 4, np.ones(()), team)
    for _ in range(4 * MOST_STEPS):
        for channel, own in zip(channels, np.split(unknowns, ends[:-1]), strict=True):
            channel.take(own)
        charge = np.sum([each.matrix for each in channels], 0)
        coulomb = molecule.points.coulomb(charge)
        steps, residuals = zip(*(each.step(charge, coulomb) for each in channels), strict=True)
        team.work.iterations += 1
        team.pulse(f"residual {(residual := team.max(max(residuals))):.1e}")
        if residual < max(molecule.data.settings.tolerance, TIGHT / 100):
            break
        unknowns = team.agreed(np.asarray, mix(unknowns, np.concatenate(steps) / 2))
    else:
        raise NotFollowedError(
            f"the balance of local energies keeps a residual of {residual:.1e} Hartree. The density may have no "
            "Kohn-Sham ground state with whole occupations; try --method static, or another basis"
        )
    offset = stated_offset(molecule, [each.ionisation for each in channels])
    return [each.resting(offset, residual) for each in channels]
