"""A run's diagnostics in one line."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .verdicts import column, horizon, spin_label


def highest_level(data: Any, prefix: str) -> float | None:
    if f"{prefix}initial/energies" not in data:
        return None
    return float(data[f"{prefix}initial/energies"][len(data[f"{prefix}initial/occupations"]) - 1])


def run_summary(data: Any, prefix: str) -> str:
    time, of = data[f"{prefix}time"][()], partial(column, data, prefix)
    text = (
        f"{spin_label(prefix)}t = {time[0]:g} to {time[-1]:g}, {len(time)} times stored; density error at most "
        f"{of('density_error').max():.1e}, residual {of('residual').max():.1e}, orthonormality "
        f"{of('orthonormality').max():.1e}; {of('iterations').mean():.1f} iterations a step"
    )
    if f"{prefix}diagnostics/zero_force" in data and not prefix:
        text += f"; zero-force residual {abs(of('zero_force')).max():.1e}"
    if f"{prefix}diagnostics/tail_misfit" in data:
        text += f"; v_xc fits -w(r) in the tail to {of('tail_misfit').max():.0e} Hartree"
    if len(time) == 1 and f"{prefix}kinetic_energy" in data:
        text += f"; T_s = {data[f'{prefix}kinetic_energy'][0]:.8g}"
    if (level := highest_level(data, prefix)) is not None:
        text += f"; highest occupied level {level:.6f}"
    if f"{prefix}v_ks_error" not in data:
        return f"{text}; no error bars"
    text += (
        f"; error of the potential in the bulk: typically {np.median(of('typical_error')):.0e} Hartree, "
        f"at worst {of('worst_error').max():.0e}"
    )
    if (until := horizon(data, prefix)) is not None:
        text += f"; not determined after t = {until:.4g}"
    return text
