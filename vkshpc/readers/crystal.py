"""The trace of a crystal: completing one whose densities are written, and reading its fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..crystals.crystal import SMEARINGS, Crystal, KPoints, Smearing
from ..crystals.symmetry import mesh, symmetry_of
from ..errors import InputError, suggestion
from ..inversion.data.quality import DRIFT_LIMIT
from ..inversion.scales import NEGLIGIBLE, SIGMAS
from ..parallel.backend import Array
from ..potentials.atoms import SYMBOLS, Atom
from ..potentials.periodic_ions import core_density, periodic_potential, wave_projectors
from ..potentials.pseudopotentials import Species
from ..space.grid import Grid
from ..storage.crystals import DENSITY_ERROR, finite, write_crystal
from ..storage.hdf5 import number_attribute, vector
from ..storage.schema import CORE_CORRECTION, NOISES, TRACE, channel_prefixes, stamp
from .checks import NEGATIVE_LIMIT, check_particle_number

MOST_KPOINTS = 10**5
IN_TIME = (
    "a crystal is inverted only at rest, and this density has {frames} frames. A uniform field in a crystal needs a "
    "vector potential, which no periodic v(r, t) can stand for. Import each frame on its own"
)


@dataclass(frozen=True)
class Sampling:
    """How the source summed over the Brillouin zone. `smearing` is a width in Hartree."""

    kpoints: Sequence[float] | None = None
    kshift: Sequence[float] | None = None
    smearing: float | None = None
    smearing_kind: str = SMEARINGS[0]

    def __post_init__(self) -> None:
        counts, shifts = self.kpoints, self.kshift
        if counts is not None and not (len(counts) == 3 and all(each >= 1 and each % 1 == 0 for each in counts)):
            raise InputError("--kpoints: must be three whole numbers from 1, such as 4,4,4")
        if counts is not None and prod(counts) > MOST_KPOINTS:
            raise InputError(f"--kpoints: a mesh is limited to {MOST_KPOINTS} points")
        if shifts is not None and (counts is None or len(shifts) != 3 or not {*shifts} <= {0, 1}):
            raise InputError("--kshift: needs --kpoints, and is 0 or 1 for each axis, where 1 shifts by half a step")
        if self.smearing is not None and not 0 <= self.smearing < 1:
            raise InputError(f"--smearing: must be from 0 to 1 Hartree, not {self.smearing:g}; check its unit")
        if self.smearing_kind not in SMEARINGS:
            raise InputError(f"--smearing-kind: unknown value; {suggestion(str(self.smearing_kind), SMEARINGS)}")


def core_attributes(species: Mapping[int, Species]) -> dict[str, str]:
    symbols = [SYMBOLS[number] for number, kind in species.items() if kind.core is not None]
    return {CORE_CORRECTION: " and ".join(symbols)} if symbols else {}


def filled(electrons: float, most: float) -> Array:
    """Full levels, and then one with the rest."""
    return np.append(
        np.full(count := max(int(np.ceil(electrons / most - 1e-6)) - 1, 0), most), electrons - count * most
    )


def _rounding(density: Array, relative: float) -> Array:
    """Values with so many digits are coarser the lower their first digit is. `relative` is the mean over those."""
    sizes = abs(density) + 1e-200
    last_digit = 10 ** (np.floor(np.log10(sizes)) + np.ceil(np.log10(relative + 1e-30)))
    in_digits = relative > NEGLIGIBLE and abs(sizes / last_digit - np.round(sizes / last_digit)).max() < 1e-3
    return np.asarray(last_digit / np.sqrt(12) if in_digits else max(relative, NEGLIGIBLE) * sizes)


def density_and_scatter(data: Any, prefix: str, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Per bohr^3. The scatter is the standard error at each point: what is stated, and the rounding."""
    (density,), (relative, absolute) = (
        finite(data, f"{prefix}density", 1, *shape),
        (number_attribute(data, name, 0) for name in NOISES),
    )
    scatter = np.hypot(_rounding(density, relative), absolute * density.max())
    if (name := prefix + DENSITY_ERROR) in data:
        if (stated := finite(data, name, *shape)).min() < 0 or not stated.mean() < density.mean() / SIGMAS:
            raise InputError(f"{name}: must be a standard error, which is not negative, and well below the density")
        scatter = np.hypot(scatter, stated)
    if not density.max() > 0 or (density < -2 * SIGMAS * scatter - np.sqrt(NEGATIVE_LIMIT) * density.max()).any():
        raise InputError(f"{prefix}density: is negative or zero; a density difference cannot be inverted")
    return density, scatter


def counted_density(data: Any, prefix: str, grid: Grid) -> tuple[Array, Array]:
    """The same in electrons at each point, scaled to the occupations."""
    (density, scatter), electrons = (
        density_and_scatter(data, prefix, grid.shape),
        vector(data, f"{prefix}initial/occupations").sum(),
    )
    limit = DRIFT_LIMIT + SIGMAS * np.linalg.norm(scatter) / density.sum()
    check_particle_number(f"{prefix}density", np.array([density.sum() * grid.cell]), np.zeros(1), electrons, limit)
    return density * electrons / density.sum(), scatter * grid.cell


def widest_cutoff(grid: Grid) -> float:
    """The largest whole number of Rydberg whose density the grid holds, in Hartree."""
    return float(max(np.floor((np.pi / max(grid.spacings)) ** 2 / 4), 1) / 2)


def complete_crystal(
    data: Any,
    grid: Grid,
    atoms: Sequence[Atom],
    species: Mapping[int, Species],
    sampling: Sampling,
    listed: Array | None = None,
) -> Crystal:
    """Add the Hamiltonian and the symmetry. The trace has its densities, and any v_ext that is to add to the ions'.

    `listed` has the source's own k-points and weights, as rows.
    """
    if (frames := len(data["time"])) > 1:
        raise InputError(IN_TIME.format(frames=frames))
    if {"absorber", "hard_walls", "shots"} & {*data, *data.attrs}:
        raise InputError("a crystal takes no absorber, hard walls or shots; state its noise with --error")
    densities, scatters = zip(
        *(density_and_scatter(data, each, grid.shape) for each in channel_prefixes(data)), strict=True
    )
    variances = [float(np.mean(each**2)) for each in scatters]
    fields, variances = [np.sum(densities, 0), *densities], [sum(variances), *variances]
    if "v_ext" in data:
        fields, variances = [*fields, np.reshape(data["v_ext"][...], grid.shape)], [*variances, 0.0]
    if whole := listed is None or sampling.kpoints is not None:
        k = mesh([*map(int, sampling.kpoints or (1, 1, 1))], [*map(int, sampling.kshift or (0, 0, 0))])
    else:
        k = KPoints(listed[:, :3], listed[:, 3])
    crystal = Crystal(
        *symmetry_of(grid, atoms, fields, variances, k, whole),
        Smearing(sampling.smearing or 0.0, sampling.smearing_kind),
    )
    if species:
        crystal = crystal._replace(
            projectors=wave_projectors(grid, atoms, species), core=core_density(grid, atoms, species)
        )
        external = periodic_potential(grid, atoms, species) + (fields[-1] if "v_ext" in data else 0)
        data.pop("v_ext", None)
        data["v_ext"] = external
    data.attrs.update(stamp(TRACE, cutoff=grid.cutoff, beyond_grids=True))
    write_crystal(data.attrs, data, crystal)
    return crystal
