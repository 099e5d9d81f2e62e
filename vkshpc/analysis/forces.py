"""The zero-force theorem: v_H + v_xc exerts no net force, so v_ext alone moves the density's centre."""

from functools import partial
from typing import Any

import numpy as np

from ..inversion.checks.steps import Step
from ..inversion.problem import Problem
from ..inversion.scales import RESOLVED_ERROR
from ..orbitals.densities import motion_of
from ..parallel.backend import Array
from ..readers.files.unit_names import FEMTOSECOND

# A residual counts from this many times its doubt, and from this force in Hartree / bohr.
OVER_DOUBT, LEAST_FORCE = 4.0, 1e-6
# The grid may leave this share of the sum of the forces' sizes.
EGG_BOX = 1e-4
# And the time steps of the density's source this share of the driving force.
TIME_STEP = 1e-3
COLUMNS = ("zero_force", "zero_force_doubt", "external_force", "driving_force")


def _non_local_push(problem: Problem, step: Step) -> Array:
    """What a non-local V adds to the acceleration of the density's centre: -<[d/dx, V]> - <[H, [V, x]]>.

    Single precision is far finer than the doubt that the grid leaves.
    """
    orbitals, push = step.state.orbitals, np.zeros(problem.space.dimension)
    hamiltonian, term = orbitals.inner, orbitals.inner.non_local
    assert term is not None
    shape, (potential,) = hamiltonian.layout.local_shape, orbitals.inward(step.potential.astype(np.float32))
    places = [term.at_sites(np.broadcast_to(x, shape)).astype(np.float32) for x in hamiltonian.space.coordinates()]
    for orbital, share in zip(orbitals.values, orbitals.occupations, strict=True):
        orbital = orbital.astype(np.float32)
        values, moved = term.at_sites(orbital), term.at_sites(hamiltonian(potential, orbital))
        image = term.on_sites(values)
        for axis, (x, matrix) in enumerate(zip(places, hamiltonian.space.gradient_matrices, strict=True)):
            slope = term.at_sites(hamiltonian.space.along(axis, matrix, orbital))
            push[axis] += 2 * share * (slope * image - moved * (term.on_sites(x * values) - x * image)).sum()
    return np.asarray(problem.space.team.sum(push))


def net_forces(problem: Problem, step: Step) -> dict[str, Array]:
    """The net forces on the density, each the integral of -n grad v.

    They are integrated by parts, since v does not vanish at the box's edge. The external force includes that of a non-
    local term. The driving force is that of v_ext's change since the trace began. The doubt is the force that the
    potential's errors and the grid can explain. The grid's share is measured by how badly Newton's law fails on it.
    """
    hamiltonian, layout, target = problem.hamiltonian, problem.layout, problem.target
    external, slopes = target.external(step.time), hamiltonian.space.gradient(step.density)
    parts = np.array([step.potential - external, external, external - target.first_external])
    means = layout.total(parts * step.density) / layout.total(step.density)
    parts -= means.reshape(-1, *[1] * hamiltonian.space.dimension)
    residual, outer, driving = layout.total(parts[:, None] * slopes)
    errors = target.quality.doubt if step.error is None else np.minimum(step.error, RESOLVED_ERROR) / OVER_DOUBT
    doubt = layout.total(abs(slopes) * (EGG_BOX * abs(parts[0]) + errors))
    if hamiltonian.non_local is not None:
        outer += _non_local_push(problem, step)
    if not hamiltonian.grid.periodic:
        # An absorber moves the density's centre too, and that is no failure of the grid.
        if not step.state.fits_frames and hamiltonian.absorber is None:
            acceleration = target.at(step.time).acceleration
        else:
            orbitals = step.state.orbitals
            product = partial(orbitals.inner, *orbitals.inward(step.potential))
            own = motion_of(orbitals.inner.layout, product, orbitals.values, orbitals.occupations)
            acceleration = orbitals.outward(own.acceleration)
        doubt += abs(np.array([layout.total(x * acceleration) for x in problem.space.coordinates()]) - residual - outer)
    return dict(zip(COLUMNS, (residual, doubt, outer, driving), strict=True))


def _slope(measured: Array, against: Array) -> float:
    """The factor between two forces, or NaN if none fits."""
    factor = np.vdot(against, measured) / (np.vdot(against, against) + 1e-300)
    return float(factor if np.linalg.norm(measured - factor * against) < 0.1 * np.linalg.norm(measured) else np.nan)


def force_warning(data: Any, prefixes: list[str]) -> str | None:
    """The zero-force warning, if any. It uses the frames that all spin channels have, apart from uncertain ones."""
    if any(f"{prefix}diagnostics/{name}" not in data for prefix in prefixes for name in COLUMNS):
        return None
    frames = [np.where(data[f"{p}diagnostics/uncertain"][()], -1, data[f"{p}diagnostics/frame"][()]) for p in prefixes]
    if not len(shared := np.intersect1d(frames[0][frames[0] >= 0], frames[-1])):
        return None
    kept = {prefix: np.isin(rows, shared) for prefix, rows in zip(prefixes, frames, strict=True)}
    residual, doubt, outer, driving = np.sum(
        [[data[f"{prefix}diagnostics/{name}"][()][rows] for name in COLUMNS] for prefix, rows in kept.items()], 0
    )
    if not (abs(residual) > OVER_DOUBT * doubt + LEAST_FORCE + TIME_STEP * abs(driving).max()).mean(0).max() > 0.25:
        return None
    cause = "Check v_ext, the sign of its field, the units of time and length, and the kinetic form"
    if len(shared) == 1:
        cause = "Check v_ext and its origin, the unit of length, and the kinetic form"
    if "better_kinetic" in data.attrs:
        cause = "The kinetic form may be the cause"
    change, outer, driving = (force - force[0] for force in (residual, outer, driving))
    if abs(_slope(change, driving) + 2) < 0.2:
        cause = "The density moves as if the field in v_ext had the opposite sign; an electron's is v = +E x"
    elif abs((factor := np.sqrt(abs(_slope(change + outer, outer)))) - 1) > 0.05:
        cause = f"The density moves {factor:.3g} times as fast as v_ext allows, so check the time step and its unit"
        cause += "; that factor is a femtosecond in atomic units" * int(abs(factor / FEMTOSECOND - 1) < 0.1)
    if "basis" in data.attrs:
        cause += ". An error of the source's basis can also be the cause"
    return (
        f"the zero-force residual reaches {abs(residual).max():.1e} Hartree/bohr, far above the noise: "
        f"v_ks - v_ext pushes the density as a whole, which no interaction does. {cause}"
    )
