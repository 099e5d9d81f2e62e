"""The numbers that the result of a crystal holds, and what is told of them."""

from typing import Any

import numpy as np

from ..crystals.fit import Doubt, Fit, Fitted
from ..crystals.gaps import band_gaps, moved_electron
from ..inversion.scales import BULK, FAINT, RESOLVED_ERROR
from ..parallel.backend import Array
from .run_warnings import SOME, column, spin_label

# A misfit of so many times the noise is that of another Hamiltonian.
MISFIT = 2.0
CHECK = "Check the mesh of k-points and its shift, the cutoff, the smearing and the pseudopotentials"


def fit_figures(fit: Fit, fitted: Fitted, bars: Array | None) -> dict[str, Any]:
    ground, density = fitted.ground, fitted.ground.density
    overlaps = (abs(each.rows @ each.rows.conj().T - np.eye(len(each.rows))).max() for each in ground.blocks)
    checks = {
        "frame": 0,
        "iterations": fitted.steps,
        "excess": fitted.excess,
        "last_step": fitted.step,
        "residual": 0.0,
    }
    checks["density_error"] = abs(density - fit.channel.density).sum() / density.sum()
    checks["orthonormality"] = fit.filling.bands.team.max(float(max(overlaps, default=0)))
    if bars is not None:
        checks["typical_error"] = np.sqrt(abs(np.vdot(density, bars**2)) / density.sum())
        checks["worst_error"] = bars[density >= BULK * density.max()].max()
        checks["unresolved"] = density[bars > RESOLVED_ERROR].sum() / density.sum()
    numbers = {f"diagnostics/{name}": value for name, value in checks.items()}
    return numbers | {"kinetic_energy": fit.filling.kinetic_energy(ground)}


def band_datasets(fit: Fit, fitted: Fitted, doubt: Doubt | None, shift: float) -> dict[str, Any]:
    """`shift` takes the levels to the gauge of v_ks. Those without electrons are known only roughly, and left out."""
    ground, filling = fitted.ground, fit.filling
    levels, shares = np.zeros((2, len(ground.energies), max(map(len, ground.energies))))
    for k, (energies, occupations) in enumerate(zip(ground.energies, ground.occupations, strict=True)):
        levels[k, : len(energies)], shares[k, : len(energies)] = energies + shift, occupations
    count = np.flatnonzero((held := abs(shares) > FAINT).any(0))[-1] + 1
    found = {"bands/energies": np.where(held, levels, np.nan)[:, :count], "bands/occupations": shares[:, :count]}
    for name, gap in band_gaps(filling, ground, fitted.potential).items():
        bar = [] if doubt is None else [fit.bar_of(doubt, moved_electron(filling, fitted.potential, gap))]
        found |= {f"gaps/{name}": np.array([gap.size, *bar]), f"gaps/{name}_kpoints": gap.points}
    return found | {"bands/fermi_level": ground.fermi_level + shift, "initial/occupations": filling.occupations}


def misfit_text(data: Any, prefix: str) -> str | None:
    excess, step, error = (column(data, prefix, name).item() for name in ("excess", "last_step", "density_error"))
    cause = "the fit does not settle" if step else f"its waves by {excess:.1f} times their noise"
    text = f"the Kohn-Sham density misses the given one by {error:.1e} for each electron, and {cause}. {CHECK}"
    return f"{text}. If the density is noisy, state that with --error" if excess > MISFIT or step else None


def crystal_warnings(data: Any, prefix: str) -> list[str]:
    unresolved, found = column(data, prefix, "unresolved").item(), []
    if text := misfit_text(data, prefix):
        found.append(text)
    elif unresolved > SOME:
        found.append(
            f"the potential may be off by over {RESOLVED_ERROR} Hartree for {unresolved:.0%} of the electrons, "
            f"since the density asks for waves that the orbitals hardly feel; see v_ks_error. {CHECK}"
        )
    return [spin_label(prefix) + text for text in found]
