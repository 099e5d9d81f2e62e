"""What can be said of a run from its trace's quality and its first step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian
from ..inversion.data.quality import FEW, Quality
from ..inversion.initial.start import InitialState
from ..inversion.run import Inversion
from ..inversion.scales import SIGMAS
from ..inversion.uncertainty.kinetic import BetterForm
from ..inversion.window.method import DOUBTFUL
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..space.space import Space
from ..storage.hdf5 import attribute
from ..storage.schema import CORE_CORRECTION
from .basis import BASIS_WARNINGS, ripple_warning

CORE_RADIUS = 0.55  # in bohr
# The least Laplacian of a potential at a pseudo-atom, in Hartree / bohr^2. Traps and soft wells have up to 10.
CORE_CURVATURE = 20.0
LOSS = (
    "the particle number falls steadily, by {share:.1e} of itself, and was renormalised. An absorbing boundary or a "
    "crop does that. No real potential removes electrons, so this one is wrong once the loss begins. State an "
    "absorbing boundary with --absorber"
)
FILTERED_IONS = (
    "the grid is too coarse for the pseudopotentials: their values at its points are not those that the source used, "
    "and v_xc takes up the difference near the nuclei. The error bars include it. Use a finer grid, or give the "
    "source's own local potential as v_ext, as from_gpaw does"
)
NO_BARS = "error bars are off, so the result has no v_ks_error, and `resolved` only marks where there is density"


def quality_notes(quality: Quality, orders: tuple[int, ...], frames: int, fitted: bool) -> tuple[list[str], list[str]]:
    """What to tell of a trace's quality: plain notes, and warnings. Frames that are `fitted` need no derivatives."""
    notes, warnings, orders = [], [], tuple(order for order in orders if order not in quality.disagreeing)
    if quality.disagreeing:
        names = " and ".join("n" + "'" * order for order in quality.disagreeing)
        notes.append(f"the given {names} and the density's own disagree, so only the density's is used")
    if quality.shots:
        notes.append(f"noise: that of {quality.shots:.0f} counts in each frame")
    elif quality.noise:
        notes.append(
            f"{'interpolation error' if quality.coarse else 'noise'}: "
            f"{quality.relative_noise:.1e} of the density plus {quality.absolute_noise:.1e} of its peak"
        )
    elif frames < FEW and len(orders) < 3:
        notes.append(
            "the frames are too few to measure their noise; they count as exact unless rounded, or noise is stated"
        )
    if frames > 1 and not fitted and (quality.noise or len(orders) < 3):
        degree, width = min(quality.stencil.degree, frames - 1), min(2 * quality.stencil.half_width, frames)
        notes.append(f"n, n' and n'' come from fits of degree {degree} to {width} frames")
    if 1 < frames < 5 and 2 not in orders:
        warnings.append(f"{frames} frames are too few to determine n'', and so the potential, well")
    if quality.doubt > DOUBTFUL and not fitted:
        cause = "the density is too noisy" if quality.noise and not quality.coarse else "the frames are too far apart"
        warnings.append(f"{cause} to determine the potential well: n'' / n is uncertain by up to {quality.doubt:.0e}")
    if quality.sudden and len(orders) < 3:
        times = ", ".join(f"{time:.4g}" for time in quality.sudden[:5])
        warnings.append(f"the potential changes suddenly near t = {times}, and is smoothed over a few frames there")
    if quality.loss:
        warnings.append(LOSS.format(share=quality.loss))
    return notes, warnings


def _has_core_hole(space: Space, density: Array) -> bool:
    """Whether the density doubles within a short way in all six directions from some point, as at a pseudo-atom."""
    lowest = np.full(density.shape, np.inf)
    for axis, spacing in enumerate(space.grid.spacings):
        for sign in (-1, 1):
            shift = space.neighbours(axis, [1], sign * max(1, round(CORE_RADIUS / spacing)))
            lowest = np.minimum(lowest, space.along(axis, shift, density))
    return space.layout.peak(lowest * (lowest > 2 * density)) > 0.1 * space.layout.peak(density)


def _has_sharp_core(space: Space, density: Array, potential: Array) -> bool:
    layout, steps = space.layout, enumerate(space.grid.spacings)
    curvature = space.sum_along([space.steps_to(axis, -1, 1) / step**2 for axis, step in steps], potential)
    dense = density > 0.1 * layout.peak(density)
    return layout.peak(dense * abs(curvature - layout.dot(dense, curvature) / layout.total(dense))) > CORE_CURVATURE


def projector_warning(
    hamiltonian: Hamiltonian, atoms: Sequence[Atom], density: Array, electrons: float, potential: Array | None = None
) -> str | None:
    """A warning if the density seems to come from non-local pseudopotentials, and the trace has no projectors.

    `potential` is the first one, less its known parts, once that has been found.
    """
    if hamiltonian.non_local is not None or (space := hamiltonian.space).dimension < 3:
        return None
    if any(atom.number > 2 for atom in atoms) and (charge := sum(atom.number for atom in atoms)) > electrons + 1.5:
        sign = f"its atoms have {charge} electrons and its density {electrons:g}"
    elif _has_core_hole(space, density):
        sign = "its density has a sharp hole, as at a pseudo-atom"
    elif potential is not None and electrons > 2.5 and not atoms and _has_sharp_core(space, density, potential):
        sign = "its potential is as sharp as at an atom"
    else:
        return None
    return (
        f"the trace has no projectors, but {sign}. If non-local pseudopotentials made it, give their projectors; "
        "without them, the local potential must mimic them. It is then not the molecule's v_ks, and may be slow to find"
    )


def start_warnings(inversion: Inversion, state: InitialState, form: BetterForm | None) -> list[str]:
    problem = inversion.problem
    quality = problem.target.quality
    scatter = problem.target.noise(inversion.state.time, inversion.state.density, smoothed=False).scatter
    noise = float(problem.layout.total(scatter)) / problem.target.electrons
    slack = max(1e-5, 100 * problem.tolerance, (SIGMAS + 1) * noise, 300 * quality.absolute_noise)
    ripples = None if form else ripple_warning(inversion.checks.ripples, problem.space.grid, quality.basis)
    found = [*filter(None, [BASIS_WARNINGS.get(quality.basis), ripples])]
    # A basis that the Hamiltonian lacks explains a small misfit of the ground state too.
    if (state.ground_state_error or 0) > slack * (100 if found else 1):
        still = problem.target.still(problem.settings.tolerance)
        others = "other occupations" + ", k-points or another cutoff" * (not problem.hamiltonian.basis.complete)
        missed = f"misses the {'' if still else 'first '}density by {state.ground_state_error:.1e}"
        found.append(
            f"the potential's own ground state {missed}; it may be that of an excited state, or of {others}"
            if still
            else f"the nearest ground state found {missed}; "
            "its orbitals were rescaled to match, so the initial state is not stationary"
        )
    if state.excited:
        found.append(
            "the given orbitals are not the ground state of the potential that holds their density at rest; "
            "leave them out to get the potential whose ground state has it"
        )
    if state.rate_error > 10 * max(1e-5, 100 * problem.tolerance):
        found.append(
            f"the initial state misses n' by {state.rate_error:.1e}, which adds an error to the first potentials"
        )
    if inversion.checks.filtered_ions:
        found.append(FILTERED_IONS)
    if inversion.checks.wall:
        found.append(inversion.checks.wall)
    if form:
        found.append(
            f"the kinetic form {problem.space.grid.kinetic} does not fit the density and v_ext: {form.name} fits "
            f"better, and changes the potential by {form.effect:.0e} Hartree. Give the form of the density's source"
        )
    return found


def core_warning(trace: Any) -> list[str]:
    """If the pseudopotentials of a trace have a core correction."""
    text = "the pseudopotential of {} has a core correction, so v_xc includes the effect of its core density"
    return [text.format(symbols) for symbols in [attribute(trace, CORE_CORRECTION)] if symbols]
