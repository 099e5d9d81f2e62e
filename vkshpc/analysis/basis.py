"""What to tell of the basis of the program that made a density."""

from ..inversion.data.quality import SourceBasis
from ..space.grid import Grid

BASIS_WARNINGS: dict[SourceBasis | None, str] = {
    SourceBasis.PLANE_WAVES: (
        "the density is from a plane-wave code, but the trace has no cutoff, so the potential will have ripples that "
        "only imitate that basis. Import it with --kinetic fourier and --pseudo, or state --cutoff"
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
        cause = (
            "The source may have used k-points, smearing, or another cutoff or pseudopotential; only Gamma is supported"
        )
    else:
        cause = (
            "They may only imitate the source's basis. Check the kinetic form; for plane waves give `import --cutoff`, "
            "and for Gaussians `import --basis`"
        )
    return f"the potential has ripples of {size:.0e} Hartree at the grid's scale, which the error bars include. {cause}"
