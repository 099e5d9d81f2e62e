"""A density trace as a Python object, made from arrays or opened from a file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inversion.data.quality import SourceBasis
from ..parallel.backend import Array
from ..parallel.team import Team
from ..potentials.formula import space_time, whole_field
from ..potentials.interaction import Interaction
from ..readers.arguments import (
    FilePath,
    absorber_field,
    as_interaction,
    atoms_from,
    axes_from,
    checked_shots,
    numeric,
    projector_arrays,
)
from ..space.grid import Grid, chain
from ..storage.hdf5 import Arrays
from ..storage.molecule import DENSE
from ..storage.schema import (
    BASIS_ERROR,
    DERIVATIVES,
    DOUBLE_GRID,
    IONS,
    SPINS,
    TRACE,
    noise_attributes,
    stamp,
    wall_attributes,
    write_system,
)
from .stored import Stored, length_power

PerSpin = ArrayLike | Mapping[str, ArrayLike]
Potential = ArrayLike | str | Callable[..., ArrayLike]


class Trace(Stored):
    """A density over time, in Hartree atomic units. The arrays are used as they are, not copied.

    `density` is `(frames, *grid)`, or one field for a static inversion. `axes` is the array of
    coordinates, or one such array an axis; a descending axis is turned round, with its fields, so the
    result ascends. `occupations` has one weight an orbital. For spin, give
    {"up": ..., "down": ...} for the density, the occupations, and any orbitals or derivatives.
    `v_ext` is an array, a formula, or a function of (x, ...) or (x, ..., t).

    `relative_noise` and `absolute_noise` state the density's standard deviation, as shares of the
    local density and of its peak. Noise that the inversion finds to be larger takes their place.
    `shots` says that each frame is a histogram of so many electron positions, scaled to a density.

    `cutoff`, with the kinetic form "fourier", keeps the orbitals to plane waves of up to that kinetic energy.
    `hard_walls` says that the edges of the box are real, as for an open chain, and crop nothing.
    With `hopping` it is a Hubbard chain: `axes` number the sites, and the density is their occupations.

    `absorber` is W >= 0 for a term -i W in the Hamiltonian: an array, a formula or a function. The
    occupations are then those of the first frame.

    `projectors` and `strengths` add sum_ab p_a strengths_ab (integral of p_b c) to the Hamiltonian. The
    projectors are real: `(P, *grid)`, or a SciPy sparse matrix with a column for each point in C order.
    `atoms`, as [("O", (x, y, z)), ...], go into plots and exported cubes.
    """

    def __init__(
        self,
        density: PerSpin,
        axes: ArrayLike | Sequence[ArrayLike],
        time: ArrayLike = (0.0,),
        *,
        occupations: PerSpin,
        orbitals: PerSpin | None = None,
        density_dot: PerSpin | None = None,
        density_ddot: PerSpin | None = None,
        kinetic: str = "sinc",
        v_ext: Potential | None = None,
        interaction: Interaction | str | None = None,
        relative_noise: float = 0.0,
        absolute_noise: float = 0.0,
        projectors: Any = None,
        strengths: ArrayLike | None = None,
        atoms: Sequence[Any] = (),
        absorber: Potential | None = None,
        shots: int | None = None,
        cutoff: float | None = None,
        hard_walls: bool = False,
        hopping: float | None = None,
    ) -> None:
        listed, times, data = axes_from(axes), np.atleast_1d(numeric("time", time)), Arrays()
        flips = [slice(None, None, -1 if axis.ndim == 1 and (np.diff(axis) < 0).all() else 1) for axis in listed]
        grid = Grid(tuple(axis[flip] for axis, flip in zip(listed, flips, strict=True)), kinetic, cutoff)
        if hopping is not None:
            if kinetic not in ("sinc", "fd3") or cutoff or projectors is not None:
                raise InputError("hopping: a Hubbard chain takes no kinetic form, cutoff or projectors")
            grid = chain(grid.axes, hopping)

        def ascending(fields: Array) -> Array:
            return fields[(..., *flips)] if fields.ndim >= len(flips) else fields

        pair, term = as_interaction(interaction), projector_arrays(projectors, strengths, grid)
        if slice(None, None, -1) in flips and term:
            if DENSE not in term:
                raise InputError("projectors: as so large a sparse matrix, they need ascending axes")
            term[DENSE] = ascending(term[DENSE])
        data.attrs.update(stamp(TRACE, bool(term), absorber is not None, cutoff))
        write_system(data.attrs, data, grid, pair, atoms_from(atoms))
        data.attrs.update(noise_attributes(relative_noise, absolute_noise))
        data.update(term, time=times)
        data.attrs.update(wall_attributes(grid, hard_walls))
        if shots is not None:
            data.attrs["shots"] = checked_shots(shots)
        if (walls := absorber_field(absorber, grid)) is not None:
            data["absorber"] = walls if isinstance(absorber, str) or callable(absorber) else ascending(walls)
        spins = list(density) if isinstance(density, Mapping) else []
        if set(spins) - set(SPINS):
            raise InputError(f"density: the spin channels must be named {' and '.join(SPINS)}, not {spins}")
        named = dict(zip(DERIVATIVES, (density, density_dot, density_ddot), strict=True))
        for name, given in (named | {"initial/occupations": occupations, "initial/orbitals": orbitals}).items():
            if given is None:
                continue
            if sorted(given if isinstance(given, Mapping) else []) != sorted(spins):
                raise InputError(f"{name}: must have the same spin channels as the density")
            for spin, values in given.items() if isinstance(given, Mapping) else [("", given)]:
                array = numeric(name, values, dtype=complex if name == "initial/orbitals" else float)
                single = array.shape == (() if name == "initial/occupations" else grid.shape)
                array = array if name == "initial/occupations" else ascending(array)
                if hopping is not None:
                    array = array * grid.unit_length ** length_power(name, len(grid.shape))
                data[f"{spin}/{name}".lstrip("/")] = array[None] if single else array
        if isinstance(v_ext, str) or callable(v_ext):
            function = space_time(v_ext, "v_ext", len(grid.shape))
            frames = [whole_field(grid, function, t) for t in (times if function.moves else times[:1])]
            data["v_ext"] = np.array(frames) if function.moves else frames[0]
        elif v_ext is not None:
            data["v_ext"] = ascending(numeric("v_ext", v_ext))
        self._attach(data, TRACE)

    def _with(self, attributes: Mapping[str, Any], **datasets: Array) -> Trace:
        """Add what an adapter knows of the source."""
        assert isinstance(self._origin, Arrays)
        self._origin.attrs.update(attributes)
        self._origin.update(datasets)
        self._attach(self._origin, TRACE)
        return self

    @classmethod
    def open(cls, source: FilePath | Arrays) -> Trace:
        """The trace in a file. Its arrays are read when they are asked for."""
        trace = cls.__new__(cls)
        trace._attach(source if isinstance(source, Arrays) else Path(source), TRACE)
        return trace

    @classmethod
    def from_idea(
        cls, system: Any, density: ArrayLike, time: ArrayLike = (0.0,), v_ptrb: ArrayLike | None = None
    ) -> Trace:
        """From an iDEA System and its total density. The stencil, electrons, v_ext and interaction carry over.

        `v_ptrb` is the array that iDEA was given, which holds row j over the step that ends at time[j].
        """
        from ..readers.programs import idea

        return cls(density, time=time, **idea.trace_keywords(system, time, v_ptrb))

    @classmethod
    def from_gpaw(cls, calculator: Any, density: ArrayLike, time: ArrayLike = (0.0,)) -> Trace:
        """From a spin-paired finite-difference GPAW calculator, and densities per bohr^3 on its coarse grid.

        The densities may have the planes of zeros with which GPAW pads them.

        The atoms, the projectors of norm-conserving setups, v_ext and the interaction carry over. A field
        that is on during the run does not; pass v_ext to `invert` for that.
        """
        from ..readers.programs import gpaw

        keywords = gpaw.trace_keywords(calculator, density)
        return cls(time=time, **keywords)._with({DOUBLE_GRID: 1} | ({IONS: "alone"} if "atoms" in keywords else {}))

    @classmethod
    def from_cell(
        cls,
        density: PerSpin,
        cell: ArrayLike,
        *,
        cutoff: float,
        atoms: Sequence[Any] = (),
        pseudo: Sequence[FilePath] | FilePath = (),
        kpoints: Sequence[int] = (1, 1, 1),
        kshift: Sequence[int] = (0, 0, 0),
        smearing: float = 0.0,
        smearing_kind: str = "fermi-dirac",
        error: PerSpin | None = None,
        v_ext: Potential | None = None,
        interaction: str | None = None,
    ) -> Trace:
        """From the density of a crystal at rest, in any cell.

        Args:
            density: Electrons per bohr^3. The point (i, j, k) of a grid (L, M, N) lies at i a / L + j b / M + k c / N.
                For spin, give {"up": ..., "down": ...}.
            cell: The vectors a, b and c as rows, in bohr.
            cutoff: The largest kinetic energy of the orbitals' plane waves, in Hartree.
            atoms: Pairs of an element and a Cartesian position in bohr.
            pseudo: Their pseudopotentials, as for `import --pseudo`.
            kpoints: The source's mesh.
            kshift: 1 where that is shifted by half a step.
            smearing: The width of a metal's occupations, in Hartree.
            smearing_kind: "fermi-dirac", "gaussian", "methfessel-paxton" or "marzari-vanderbilt".
            error: The density's standard error at each point.
            v_ext: An array, a formula or a function. It adds to the ions' potential.
            interaction: "coulomb" or "none". With pseudopotentials it is the first by default.
        """
        from ..readers.crystal import Sampling
        from ..readers.files.cell_arguments import CellArguments, cell_trace

        mesh, shifts = numeric("kpoints", kpoints).ravel().tolist(), numeric("kshift", kshift).ravel().tolist()
        sampling = Sampling(mesh, shifts, float(numeric("smearing", smearing, ())), smearing_kind)
        sources = [*map(str, pseudo if isinstance(pseudo, list | tuple) else [pseudo])]
        given = CellArguments(density, error, cell, cutoff, atoms, sources, v_ext, interaction)
        return cls.open(cell_trace(given, sampling))

    @classmethod
    def from_wave_function(
        cls,
        molecule: Any,
        frames: Iterable[Sequence[Any]],
        time: ArrayLike = (0.0,),
        *,
        orbitals: ArrayLike | None = None,
        field: str | None = None,
        ionisation_energy: float | None = None,
        comm: Any = None,
    ) -> Trace:
        """From the density matrices of a PySCF molecule with all its electrons. All ranks of `comm` call this.

        Args:
            molecule: A `pyscf.gto.Mole`, without pseudopotentials.
            frames: For each time, `(one_body, two_body)` as PySCF's `make_rdm1` and `make_rdm2` give them:
                one_body[p, q] = <q+ p>, and two_body[p, q, r, s] = <p+ r+ s q>. They are complex if the state moves. An
                open shell has (up, down) and (up-up, up-down, down-down). For a density alone, two_body is None.
                Only one frame is held at a time, so let a generator make them. Only the first rank's are read.
            time: The time of each frame. A single frame is taken to be at rest.
            orbitals: The real coefficients of the orbitals among which the matrices are, as columns, or a set for each
                spin. Without them, the matrices are in the AO basis. A frame may have its own as a third item.
            field: A formula for any potential beside the nuclei's.
            ionisation_energy: It fixes the constant of v_xc. By default the density matrices give it.
            comm: An mpi4py communicator. By default, that of all ranks.
        """
        from ..readers.programs import pyscf
        from ..readers.wave_function import molecule_trace

        gaussians, times = pyscf.all_electron_basis(molecule), np.atleast_1d(numeric("time", time))
        with Team(comm) as team:
            return cls.open(molecule_trace(team, gaussians, frames, times, orbitals, field, ionisation_energy))

    @classmethod
    def from_pyscf(
        cls,
        molecule: Any,
        density_matrix: ArrayLike,
        time: ArrayLike = (0.0,),
        *,
        spacing: float | None = None,
        margin: float = 6.0,
        kinetic: str = "sinc",
        field: str | Callable[..., ArrayLike] | None = None,
        correct: bool = True,
        comm: Any = None,
    ) -> Trace:
        """From a PySCF molecule, and its density matrix in the AO basis.

        With all electrons, the density must be at rest. It stays in its basis, as in `from_wave_function`, and of the
        keywords only `field` and `comm` count. What follows is about GTH pseudopotentials, which go on a grid.

        Give one matrix, or one for each time. An open shell takes pairs, up and down, as PySCF makes them.
        The grid reaches `margin` bohr beyond the atoms, and by default its `spacing` suits the hardest of them.
        `field` is a formula or function that adds to the ions' v_ext.

        No smooth potential has a density made of Gaussians. With `correct`, the basis' error is removed as it shows
        in the LDA density, which is computed both in the basis and on the grid. All ranks of `comm` call this.
        """
        from ..readers.programs import pyscf
        from ..readers.programs.gaussians import RELIABLE

        if pyscf.has_all_electrons(molecule):
            frames = pyscf.density_frames(molecule, density_matrix)
            return cls.from_wave_function(molecule, frames, time, field=field, comm=comm)  # type: ignore[arg-type]
        keywords, error = pyscf.trace_keywords(molecule, density_matrix, spacing, margin, kinetic, correct, comm)
        if field is not None:
            grid, function = Grid(keywords["axes"], kinetic), space_time(field, "field", 3)
            times = np.atleast_1d(numeric("time", time)) if function.moves else [0.0]
            keywords["v_ext"] = keywords["v_ext"] + np.squeeze([whole_field(grid, function, t) for t in times])
        basis = SourceBasis.CORRECTED if correct else SourceBasis.GAUSSIANS
        source = {"reliable_from": RELIABLE, "basis": basis.value, IONS: "alone"}
        return cls(time=time, **keywords)._with(source, **{BASIS_ERROR: error})
