"""A run's diagnostics in a few short lines."""

import json
from functools import partial
from typing import Any

import numpy as np

from ..readers.files.unit_names import ENERGIES as ENERGY_UNITS
from ..storage.hdf5 import attribute
from ..storage.wave_functions import holds_gaussians
from .run_warnings import column, horizon, spin_label

ENERGIES = {"kinetic_energy": "T_s", "kinetic_correlation": "T_c", "xc_energy": "E_xc"}


def highest_level(data: Any, prefix: str) -> float | None:
    if f"{prefix}initial/energies" not in data:
        return None
    return float(data[f"{prefix}initial/energies"][len(data[f"{prefix}initial/occupations"]) - 1])


def method_history(data: Any, prefix: str) -> list[tuple[str, str]]:
    """Each method that has had the run, and why. Files of earlier releases do not say."""
    return [(name, why) for name, why in json.loads(attribute(data, "method_reasons", "{}")).get(prefix, [])]


def _levels(data: Any, prefix: str) -> list[str]:
    facts, asymptotic = [], f"{prefix}diagnostics/tail_misfit" in data
    if len(data[f"{prefix}time"]) == 1:
        facts += [
            f"{symbol} = {data[prefix + name][0]:.8g}" for name, symbol in ENERGIES.items() if prefix + name in data
        ]
    if (level := highest_level(data, prefix)) is not None:
        facts.append(
            f"highest occupied level {level:.6f}"
            + ", up to an arbitrary constant" * (not asymptotic and not holds_gaussians(data))
        )
        if holds_gaussians(data) and len(
            empty := data[f"{prefix}initial/energies"][len(data[f"{prefix}initial/occupations"]) :]
        ):
            facts.append(f"lowest empty level {empty[0]:.6f}")
    if asymptotic:
        misfit = column(data, prefix, "tail_misfit").max()
        facts.append(f"asymptotic gauge: far from the density, v_xc is within {misfit:.0e} Hartree of -w(r)")
    return facts


def _gaps(data: Any, prefix: str) -> list[str]:
    facts = []
    for name in (name for name in ("direct", "indirect") if f"{prefix}gaps/{name}" in data):
        size, *bar = data[f"{prefix}gaps/{name}"][()] / ENERGY_UNITS["ev"]
        places = dict.fromkeys(
            f"({', '.join(f'{round(x, 3) + 0:g}' for x in k)})" for k in data[f"{prefix}gaps/{name}_kpoints"]
        )
        where = f"at k = {' to '.join(places)}"
        facts.append(f"{name} gap {size:.3f}{''.join(f' +- {each:.3f}' for each in bar)} eV, {where}")
    if f"{prefix}bands/fermi_level" in data and not facts:
        facts.append(f"no gap; the Fermi level is {data[f'{prefix}bands/fermi_level'][()]:.6f}, in the gauge of v_ks")
    return facts


def _bars(data: Any, prefix: str) -> list[str]:
    if f"{prefix}v_ks_error" not in data:
        return ["no error bars"]
    typical, worst = np.median(column(data, prefix, "typical_error")), column(data, prefix, "worst_error").max()
    facts = [f"error of the potential in the bulk: typically {typical:.0e} Hartree, at worst {worst:.0e}"]
    return facts + [f"not determined after t = {until:.4g}" for until in [horizon(data, prefix)] if until is not None]


def run_summary(data: Any, prefix: str) -> list[str]:
    time, of = data[f"{prefix}time"][()], partial(column, data, prefix)
    extent = [
        f"t = {time[0]:g} to {time[-1]:g}, {len(time)} times stored",
        f"{of('iterations')[1:].sum() / max(len(time) - 1, 1):.1f} iterations a step",
    ]
    checks = [
        f"density error at most {of('density_error').max():.1e}, residual {of('residual').max():.1e}, "
        f"orthonormality {of('orthonormality').max():.1e}"
    ]
    if f"{prefix}diagnostics/zero_force" in data and not prefix:
        checks.append(f"zero-force residual {abs(of('zero_force')).max():.1e}")
    parts = [f"the parts of v_c add up to it within {of('parts_misfit').max():.0e} Hartree"]
    parts *= f"{prefix}v_c_kinetic" in data
    if len(time) == 1:
        extent = [f"one frame, at t = {time[0]:g}", f"{of('iterations')[0]:.0f} iterations"]
    methods = ["; then ".join(f"{name}, since {why}" for name, why in method_history(data, prefix))]
    methods = [f"method: {text}" for text in methods if text]
    groups = extent, methods, checks, _levels(data, prefix), _gaps(data, prefix), _bars(data, prefix), parts
    return [spin_label(prefix) + "; ".join(facts) for facts in groups if facts]
