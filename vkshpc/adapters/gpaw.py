"""GPAW's finite-difference calculators."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError


def trace_keywords(calculator: Any) -> dict[str, Any]:
    waves = calculator.wfs
    if not waves.gd.orthogonal or waves.gd.pbc_c.any() or waves.nspins != 1 or waves.mode != "fd":
        raise InputError("GPAW: needs finite-difference mode, no spin, and a rectangular box that is not periodic")
    occupations = np.asarray(calculator.get_occupation_numbers())
    steps = zip(waves.gd.h_cv.diagonal(), waves.gd.N_c, strict=True)
    # GPAW's new calculator keeps the stencil with its Hamiltonian.
    stencil = waves.kin if hasattr(waves, "kin") else waves.hamiltonian.kin
    return {
        "axes": [step * np.arange(1, points) for step, points in steps],
        "occupations": occupations[occupations > 1e-8],
        "kinetic": f"fd{(stencil.npoints + 2) // 3}",
    }
