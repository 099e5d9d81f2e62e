"""Real-time LDA of a kicked molecule in GPAW, inverted from its density and projectors alone.

The inversion should give back GPAW's own local potential, and so the LDA as v_xc. Propagating under the LDA
should then give GPAW's density.

    apt-get install gpaw gpaw-data
    python examples/from_gpaw.py [MOLECULE [STEPS [EVERY]]]

MOLECULE is a name that ASE knows. By default it is H2O, with 100 steps, each of them stored.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import molecule
from gpaw import GPAW
from gpaw.tddft import TDDFT
from gpaw.tddft.units import autime_to_attosec

import vkshpc

STEP, KICK = 0.02, 0.02
SPACING, VACUUM = 0.2, 2.8  # in Angstrom


def ground_state(name, folder):
    atoms = molecule(name) if isinstance(name, str) else name
    points = 4 * np.ceil(np.maximum(np.ptp(atoms.positions, axis=0) + 2 * VACUUM, 7.1) / (4 * SPACING)).astype(int)
    atoms.cell = points * SPACING
    atoms.center()
    tight = {"density": 1e-9, "eigenstates": 1e-18}
    grid = {"mode": "fd", "gpts": points, "symmetry": "off"}
    atoms.calc = GPAW(**grid, xc="LDA", setups="hgh", nbands=-2, convergence=tight, txt=None)
    atoms.get_potential_energy()
    atoms.calc.write(str(folder / "ground.gpw"), mode="all")
    return str(folder / "ground.gpw")


def own_v_xc(calculator):
    """GPAW evaluates the LDA on a grid twice as fine, and averages it back."""
    fine = calculator.density.finegd
    calculator.hamiltonian.xc.calculate(fine, calculator.density.nt_sg, potential := fine.zeros(1))
    return calculator.hamiltonian.restrict_and_collect(potential)[0]


def kicked(name="H2O", steps=100, every=1):
    """The trace, GPAW's local potential and v_xc in each frame, and the seconds that its steps took.

    `name` may also be an ASE `Atoms` object.
    """
    with tempfile.TemporaryDirectory() as scratch:
        ground = ground_state(name, Path(scratch))
        calculator = TDDFT(ground, txt=f"{scratch}/log")
        waves = calculator.wfs
        # GPAW's own kick and propagator expect PAW setups.
        for setup in waves.setups:
            setup.dC_ii = np.zeros((setup.ni, setup.ni))
        (state,) = waves.kpt_u
        state.psit_nG[:] *= np.exp(1j * KICK * waves.gd.get_grid_point_coordinates()[2])
        densities, potentials, seconds = [], [], 0.0
        for frame in range(steps + 1):
            if frame:
                began = time.perf_counter()
                calculator.propagate(STEP * autime_to_attosec, 1)
                seconds += time.perf_counter() - began
            if frame % every:
                continue
            densities.append(np.tensordot(state.f_n, abs(state.psit_nG[:]) ** 2, 1))
            potentials.append([calculator.hamiltonian.vt_sG[0].copy(), own_v_xc(calculator)])
        trace = vkshpc.Trace.from_gpaw(calculator, np.array(densities), STEP * np.arange(0, steps + 1, every))
    return trace, np.stack(potentials, 1), seconds


def worst(found, known, densities):
    """The largest difference where the density is at least 1e-3 of its peak, without the gauge."""
    errors = []
    for difference, density in zip(found - known, densities, strict=True):
        dense = density >= 1e-3 * density.max()
        errors.append(abs(difference[dense] - np.average(difference[dense], weights=density[dense])).max())
    return max(errors)


if __name__ == "__main__":
    trace, (v_ks, v_xc), _ = kicked(*sys.argv[1:2], *map(int, sys.argv[2:]))
    result = vkshpc.invert(trace)
    frames, density = result.on_frames(), trace.density
    print(f"replay {vkshpc.verify(trace, result).replay:.1e}")
    print(f"potential {worst(frames.v_ks, v_ks, density):.1e}")
    print(f"v_xc {worst(frames.v_xc, v_xc, density):.1e}")
    vkshpc.plot(result, fields="v_xc", own={"GPAW": v_xc}, along="z", change=True).savefig("from_gpaw.png", dpi=100)
    own = vkshpc.propagate(result, "lda").density
    print(f"ALDA density {abs(own - density).sum((1, 2, 3)).max() / density[0].sum():.1e}")
