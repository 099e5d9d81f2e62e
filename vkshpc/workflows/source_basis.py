"""What an import does about the basis of the program that made the density: plane waves or Gaussians."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..analysis.basis import BASIS_WARNINGS
from ..errors import InputError
from ..hamiltonian.eigenstates import Eigenproblem
from ..hamiltonian.hamiltonian import hamiltonian_on
from ..inversion.data.quality import SourceBasis
from ..inversion.ground_state.guess import exchange
from ..parallel.backend import MPI, Array
from ..parallel.team import Team
from ..potentials.atoms import Atom
from ..potentials.hartree import Hartree
from ..potentials.interaction import Interaction
from ..potentials.ions import ionic_terms
from ..potentials.pseudopotentials import Species
from ..readers.files.basis_sets import read_basis
from ..readers.files.cutoff import Spectrum, stated_energy
from ..readers.programs.gaussians import RELIABLE, correction, molecule_of, uncorrected_error
from ..space.grid import Grid
from ..storage.schema import BASIS_ERROR, channel_prefixes

logger = logging.getLogger("vkshpc")

# A grid is too coarse for a density whose amplitudes at the grid's limit are over this share of its mean.
COARSE = 1e-3
# A molecule is alone if the emptiest plane across each axis has less than this share of the fullest one's electrons.
ALONE = 1e-3
# From this share on both faces, they cut through it.
CUT_IN_PARTS = 0.1


@dataclass
class Source:
    """`file` is the trace being written, which has its densities. `named` is the basis that their title implies."""

    file: Any
    grid: Grid
    atoms: Sequence[Atom]
    species: Mapping[int, Species]
    named: SourceBasis | None
    _states: Array | None = None  # of the last model, which start the next

    @cached_property
    def _channels(self) -> list[tuple[Any, Array]]:
        prefixes = channel_prefixes(self.file)
        return [(self.file[f"{each}density"], self.file[f"{each}initial/occupations"][()]) for each in prefixes]

    @cached_property
    def _total(self) -> Array:
        """Of the first frame."""
        return np.asarray(sum(density[0] for density, _ in self._channels))

    def _model(self, cutoff: float) -> Array:
        """The first channel's states under the ions, v_H and the electron gas's exchange."""
        grid, (frames, occupations) = replace(self.grid, cutoff=cutoff), self._channels[0]
        (ions, projectors), density = ionic_terms(grid, self.atoms, self.species), frames[0].clip(0) * grid.cell
        with Team(MPI.COMM_SELF) as team:
            hamiltonian = hamiltonian_on(team, grid, projectors)
            hartree = Hartree(hamiltonian.space, Interaction("coulomb", periodic=True))(self._total * grid.cell)
            potential = ions + hartree + exchange(hamiltonian.basis, -np.sort(-occupations), density)
            problem = Eigenproblem(hamiltonian, potential, density=density)
            self._states = problem.some(len(occupations), self._states, 1e-4)[1]
        return self._states

    def _found_cutoff(self) -> float | None:
        frames, occupations = self._channels[0]
        spectrum = Spectrum(self.grid, frames[0])
        if (cutoff := spectrum.cutoff(-np.sort(-occupations), self._model if self.species else None)) is not None:
            logger.info(
                f"the density's spectrum shows plane waves with a cutoff of {2 * cutoff:g} Ry ({cutoff:g} Hartree), "
                "which the orbitals now keep to; state another with --cutoff"
            )
        return cutoff

    def cutoff(self, stated: str | None) -> float | None:
        """The one that the user has stated, or else the one that the first frame shows."""
        if stated is None:
            return self._found_cutoff() if self.grid.periodic and self.named is not SourceBasis.GAUSSIANS else None
        if (cutoff := stated_energy("--cutoff", stated)) is not None:
            spectrum = Spectrum(replace(self.grid, cutoff=cutoff), self._total)
            if spectrum.end > 4 * cutoff:
                raise InputError(
                    f"--cutoff: the density has waves that need at least {spectrum.end / 2:.3g} Ry, and {stated} is "
                    f"{2 * cutoff:.3g} Ry; check the unit"
                )
        return cutoff

    def check_alone(self) -> None:
        """Without periodic images, a molecule that the box's faces cut in parts is no longer one."""
        planes = [self._total.clip(0).sum(tuple({*range(self._total.ndim)} - {k})) for k in range(self._total.ndim)]
        if any(min(each[0], each[-1]) > CUT_IN_PARTS * each.max() for each in planes):
            raise InputError(
                "--open-boundaries: the density goes on across the faces of the box, as only periodic images let it. "
                "Have its program put the molecule in the middle"
            )

    def _centring(self) -> list[int]:
        """For each axis, the roll that takes the emptiest plane of a periodic box to its edge."""
        rolls = []
        for axis in range(3):
            planes = self._total.clip(0).sum(tuple({0, 1, 2} - {axis}))
            faint = planes.min() + 1e-9 * planes.max()
            rolls.append(-int(planes.argmin()) if self.grid.periodic and planes[0] > faint else 0)
            if planes[-rolls[-1]] > ALONE * planes.max():
                raise InputError("--basis: corrects a molecule alone in its box, and this density reaches the faces")
        return rolls

    def correct(self, sources: Sequence[str]) -> Array:
        """Multiply each frame by the correction for this Gaussian basis, and return the error that is left."""
        if not self.species:
            raise InputError("--basis: needs the source's pseudopotentials; give them with --pseudo")
        grid, polarised, rolls = self.grid, len(self._channels) == 2, self._centring()
        if any((occupations != 2 - polarised).any() for _, occupations in self._channels):
            raise InputError("--basis: needs closed shells, or the two spins' densities with --down")
        origin, lengths = np.array([x[0] for x in grid.axes]), np.multiply(grid.shape, grid.spacings)
        offset = np.multiply(rolls, grid.spacings) - origin
        atoms = [atom._replace(position=tuple(origin + (offset + atom.position) % lengths)) for atom in self.atoms]
        electrons = [round(occupations.sum()) for _, occupations in self._channels]
        valences = {number: round(kind.charge) for number, kind in self.species.items()}
        molecule = molecule_of(atoms, self.species, read_basis(sources, [*valences], valences=valences), electrons)
        ions, projectors = ionic_terms(Grid(grid.axes), atoms, self.species)
        centred, back = (partial(np.roll, shift=np.multiply(sign, rolls), axis=(0, 1, 2)) for sign in (1, -1))
        with Team(MPI.COMM_SELF) as team:
            hamiltonian = hamiltonian_on(team, grid, projectors)
            corrected = correction(hamiltonian, ions, molecule, polarised, images=grid.periodic)
            firsts = np.array([centred(frames[0].clip(0)) for frames, _ in self._channels]) * grid.cell
            error = corrected.error_left(hamiltonian.layout, firsts)
        for channel, (frames, _) in enumerate(self._channels):
            for index, frame in enumerate(frames):
                better = corrected(centred(frame.clip(0)) * grid.cell, channel)
                frames[index] = back(better) * frame.sum() / better.sum()
        logger.info(f"corrected the density for the basis {' '.join(sources)}")
        return back(error)

    def describe(self, corrected: Array | None, cutoff: float | None) -> None:
        """Record the basis, if the trace's Hamiltonian lacks it, and warn of what that leaves in the potential.

        `corrected` is the error that a correction has left.
        """
        basis = SourceBasis.CORRECTED if corrected is not None else None if cutoff else self.named
        if basis in (SourceBasis.CORRECTED, SourceBasis.GAUSSIANS, SourceBasis.ATOMIC):
            self.file.attrs["reliable_from"] = RELIABLE
            error = uncorrected_error(self._total) if corrected is None else corrected
            if (excess := Spectrum(self.grid, self._total).at_limit / COARSE) > 1 and basis is not SourceBasis.ATOMIC:
                basis, error = SourceBasis.COARSE, np.maximum(error, np.sqrt(excess) * uncorrected_error(self._total))
            self.file[BASIS_ERROR] = error
        if basis is not None:
            self.file.attrs["basis"] = basis.value
        if basis in BASIS_WARNINGS:
            lacking = ["--kinetic fourier"] * (not self.grid.periodic) + ["--pseudo"] * (not self.species)
            finding = f". With {' and '.join(lacking)}, the import may find the cutoff by itself" * bool(lacking)
            logger.warning(BASIS_WARNINGS[basis] + finding * (basis is SourceBasis.PLANE_WAVES))
