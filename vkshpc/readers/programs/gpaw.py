"""GPAW's finite-difference calculators."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ...errors import InputError
from ...hamiltonian.projectors import sparse_rows, support_of
from ...parallel.backend import MPI, Array
from ...parallel.team import Team
from ...potentials.atoms import Atom
from ...potentials.hartree import Hartree
from ...potentials.interaction import Interaction
from ...space.grid import Grid
from ...space.space import Space
from ..arguments import numeric


def _check(calculator: Any) -> None:
    waves = calculator.wfs
    if waves.mode != "fd" or waves.nspins != 1:
        raise InputError("GPAW: needs finite-difference mode, and no spin")
    if not waves.gd.orthogonal or waves.gd.pbc_c.any():
        raise InputError("GPAW: skewed cells, periodic boundaries and k-points are not supported")
    for setup in getattr(waves, "setups", ()):
        if np.abs(setup.dO_ii).max(initial=0) > 1e-12:
            raise InputError(
                f"GPAW: {setup.symbol} has a PAW setup. Its orbitals are not normalised and its non-local term changes "
                "with the density, so no fixed Hamiltonian has them. Use norm-conserving setups, such as setups='hgh'"
            )


def _non_local(waves: Any, scaled_positions: Array) -> dict[str, Any]:
    """As GPAW samples them, one projector at a time."""
    from gpaw.lfc import LocalizedFunctionsCollection

    supports, blocks = [], []
    for setup, position in zip(waves.setups, scaled_positions, strict=True):
        strengths = np.zeros((setup.ni, setup.ni))
        strengths[np.triu_indices(setup.ni)] = setup.K_p
        if not len(used := np.flatnonzero((strengths := strengths + np.triu(strengths, 1).T).any(0))):
            continue
        functions = LocalizedFunctionsCollection(waves.gd, [setup.pt_j])
        functions.set_positions(position[None])
        for number in used:
            field, weights = waves.gd.zeros(), functions.dict(zero=True)
            for own in weights.values():
                own[number] = 1
            functions.add(field, weights)
            supports.append(support_of(waves.gd.collect(field, broadcast=True)))
        blocks.append(strengths[np.ix_(used, used)])
    if not blocks:
        return {}
    return {"projectors": sparse_rows(supports, prod(waves.gd.N_c - 1)), "strengths": block_diag(*blocks)}


def _external(calculator: Any, grid: Grid) -> Array:
    """GPAW's local potential, less its own v_xc and our v_H.

    That keeps two things out of v_xc: its finer grid for the ions, and the boundaries of its Poisson solver.
    """
    hamiltonian, density, coarse = calculator.hamiltonian, calculator.density, calculator.wfs.gd
    if density.nt_sg is None:  # As after a restart. GPAW's C code would crash on it.
        density.interpolate_pseudo_density()
    hamiltonian.xc.calculate(density.finegd, density.nt_sg, fine := density.finegd.zeros(1))
    # The new calculator has only an imitation of the old Hamiltonian.
    whole = hamiltonian.vt_sG if hasattr(hamiltonian, "vt_sG") else hamiltonian.potential.vt_sR.data
    fields = (whole - hamiltonian.restrict_and_collect(fine))[0], density.nt_sG[0]
    rest, electrons = (coarse.collect(field, broadcast=True) for field in fields)
    with Team(MPI.COMM_SELF) as team:
        return rest - Hartree(Space(team, grid), Interaction("coulomb"))(electrons * grid.cell)


def _unpadded(density: ArrayLike, grid: Grid) -> Array:
    """By default GPAW's methods give a plane of zeros before each axis, for the wall of the box."""
    values, padded = numeric("density", density), tuple(size + 1 for size in grid.shape)
    return values[..., 1:, 1:, 1:] if values.shape[-3:] == padded else values


def trace_keywords(calculator: Any, density: ArrayLike) -> dict[str, Any]:
    _check(calculator)
    waves, occupations = calculator.wfs, np.asarray(calculator.get_occupation_numbers())
    steps = zip(waves.gd.h_cv.diagonal(), waves.gd.N_c, strict=True)
    # GPAW's new calculator keeps the stencil with its Hamiltonian.
    stencil = waves.kin if hasattr(waves, "kin") else waves.hamiltonian.kin
    grid = Grid(tuple(step * np.arange(1, points) for step, points in steps), f"fd{(stencil.npoints + 2) // 3}")
    keywords = {"axes": grid.axes, "occupations": occupations[occupations > 1e-8], "kinetic": grid.kinetic}
    keywords["density"] = _unpadded(density, grid)
    if not hasattr(waves, "setups"):  # An object that only describes the grid.
        return keywords
    scaled = calculator.atoms.get_scaled_positions()
    places = zip(waves.setups, scaled @ waves.gd.cell_cv, strict=True)
    atoms = [Atom(int(setup.Z), float(setup.Nv), tuple(place)) for setup, place in places]
    keywords |= _non_local(waves, scaled)
    return keywords | {"atoms": atoms, "v_ext": _external(calculator, grid), "interaction": "coulomb"}
