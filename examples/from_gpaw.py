"""Real-time LDA of a kicked hydrogen molecule in GPAW, inverted from its density alone.

The inversion should give back GPAW's own effective potential. The same frames then go through
cube files, to show what their rounding costs.

    apt-get install gpaw
    python examples/from_gpaw.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.cube import write_cube
from ase.units import Bohr
from gpaw import GPAW
from gpaw.tddft import TDDFT
from gpaw.tddft.units import autime_to_attosec

import vkshpc

STEP, FRAMES, KICK = 0.02, 61, 0.05


def kicked_molecule(folder):
    """The calculator, and the density and effective potential of each frame, in atomic units."""
    atoms = Atoms("H2", positions=[(0, 0, 0), (0, 0, 0.74)], cell=(6.0, 6.0, 7.0))
    atoms.center()
    # All-electron hydrogen has no projectors, so its potential is purely local.
    atoms.calc = GPAW(mode="fd", xc="LDA", setups="ae", gpts=(24, 24, 28), nbands=1, symmetry="off", txt=None)
    atoms.calc.set(convergence={"density": 1e-9, "eigenstates": 1e-18})
    atoms.get_potential_energy()
    atoms.calc.write(str(folder / "h2.gpw"), mode="all")
    calculator = TDDFT(str(folder / "h2.gpw"), solver={"name": "CSCG", "tolerance": 1e-14}, txt=str(folder / "log"))
    waves = calculator.wfs
    # GPAW's own kick and propagator expect projectors, so the kick is applied here.
    for setup in waves.setups:
        setup.dC_ii = np.zeros((setup.ni, setup.ni))
    waves.kpt_u[0].psit_nG[:] *= np.exp(1j * KICK * waves.gd.get_grid_point_coordinates()[2])
    densities, potentials = [], []
    for frame in range(FRAMES):
        if frame:
            calculator.propagate(STEP * autime_to_attosec, 1)
        densities.append(2 * abs(waves.kpt_u[0].psit_nG[0]) ** 2)
        potentials.append(calculator.hamiltonian.vt_sG[0].copy())
    return calculator, np.array(densities), np.array(potentials)


def through_cubes(trace, folder):
    """Write the frames with ASE, and read them with `vkshpc import`."""
    box = Atoms("H", cell=[len(axis) * (axis[1] - axis[0]) * Bohr for axis in trace.axes])
    for frame, density in enumerate(trace.density):
        with open(folder / f"density.{frame}.cube", "w") as file:
            write_cube(file, box, density)
    options = ["--dt", str(STEP), "--kinetic", trace.attributes["kinetic"], "-o", folder / "cubes.h5", "--quiet"]
    subprocess.run([sys.executable, "-m", "vkshpc", "import", folder / "density.*.cube", *options], check=True)
    return vkshpc.Trace.open(folder / "cubes.h5")


def report(name, trace, potentials):
    result = vkshpc.invert(trace)
    worst = 0.0
    for found, known, density in zip(result.v_ks[result.frames], potentials, trace.density, strict=True):
        dense = density >= 1e-3 * density.max()
        difference = (found - known)[dense]
        worst = max(worst, abs(difference - np.average(difference, weights=density[dense])).max())
    print(f"{name}: replay {vkshpc.verify(trace, result).replay:.1e} potential {worst:.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        calculator, densities, potentials = kicked_molecule(Path(scratch))
        trace = vkshpc.Trace.from_gpaw(calculator, densities, STEP * np.arange(FRAMES))
        report("arrays", trace, potentials)
        report("cubes", through_cubes(trace, Path(scratch)), potentials)
