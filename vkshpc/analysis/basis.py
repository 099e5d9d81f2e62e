"""What to tell of the basis of the program that made a density."""

from typing import Any

import numpy as np

from ..inversion.data.quality import SourceBasis
from ..inversion.scales import SIGMAS
from ..space.grid import Grid
from ..storage.hdf5 import attribute

# The change of the potential is measured at so many times.
SAMPLED_TIMES = 16

BASIS_WARNINGS: dict[SourceBasis | None, str] = {
    SourceBasis.PLANE_WAVES: (
        "the density is from a plane-wave code, but the trace has no cutoff, so the potential will have ripples that "
        "only imitate that basis. Import it with the source's --cutoff, or import pw.x's save folder"
    ),
    SourceBasis.ATOMIC: (
        "the density seems to be from a basis of atomic orbitals, whose error ends up in the potential; the error bars "
        "have only a typical value for that error. If the run used plane waves instead, import it with their --cutoff"
    ),
    SourceBasis.GAUSSIANS: (
        "the density is from a Gaussian basis, whose error ends up in the potential; the error bars have only a "
        "typical value for that error. Correct it, with `import --basis` or with `correct` in from_pyscf"
    ),
    SourceBasis.COARSE: (
        "the grid is too coarse for this density from a Gaussian basis, and no correction mends that. Raise the "
        "source's grid cutoff (in CP2K to 280 Ry or more), and write every point"
    ),
}


def ripple_warning(size: float, grid: Grid, basis: SourceBasis | None) -> str | None:
    """The warning for ripples of this size in Hartree, or None if the source's basis has a warning of its own."""
    if not size or basis in BASIS_WARNINGS:
        return None
    if grid.cutoff:
        cause = "Check the cutoff and the pseudopotentials, and import with any --kpoints and --smearing of the source"
    else:
        cause = (
            "They may only imitate the source's basis. Check the kinetic form; for plane waves give `import --cutoff`, "
            "and for Gaussians `import --basis`"
        )
    return f"the potential has ripples of {size:.0e} Hartree at the grid's scale, which the error bars include. {cause}"


def motion_warning(data: Any, prefix: str) -> str | None:
    """If the potential changes by no more than the error of a Gaussian basis does, which the bars' growth shows."""
    times, names = len(data[f"{prefix}time"]), [name for name in ("v_xc", "v_c") if prefix + name in data]
    if times == 1 or "gaussians" not in attribute(data, "basis", "") or f"{prefix}v_ks_error" not in data:
        return None
    sizes, first = [], {name: data[prefix + name][0] for name in (*names, "v_ks_error")}
    for row in np.linspace(0, times - 1, SAMPLED_TIMES + 1).round().astype(int)[1:]:
        weights = (data[f"{prefix}density"][row] * data[f"{prefix}resolved"][row]).ravel().clip(0) + 1e-300
        growth = (data[f"{prefix}v_ks_error"][row] ** 2 - first["v_ks_error"] ** 2).ravel().clip(0)
        changes = [np.cov((data[prefix + name][row] - first[name]).ravel(), aweights=weights, ddof=0) for name in names]
        sizes.append([np.average(growth, weights=weights), *changes])
    artefact, *largest = np.sqrt(np.max(sizes, 0))
    for name, change in zip(names, largest, strict=True):
        if change <= SIGMAS * artefact:
            return (
                f"the change of {name}, {change:.0e} Hartree, is within what the Gaussian basis makes as the density "
                f"moves, which is about {artefact:.0e}. Invert the wave function instead, with all electrons"
            )
    return None
