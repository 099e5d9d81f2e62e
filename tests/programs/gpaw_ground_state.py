"""Invert GPAW's ground state of a molecule, fresh and restarted from its file. Prints the errors of v_xc."""

import sys

import numpy as np
from ase.build import molecule
from ase.units import Bohr, Hartree
from gpaw import GPAW

import vkshpc

atoms = molecule("H2O")
atoms.cell = [5.6] * 3
atoms.center()
tight = {"density": 1e-8, "eigenstates": 1e-14}
settings = {"mode": "fd", "xc": "LDA", "setups": "hgh", "gpts": (28, 28, 28), "symmetry": "off", "nbands": 5}
atoms.calc = GPAW(**settings, convergence=tight, txt=None)
atoms.get_potential_energy()
atoms.calc.write(sys.argv[1], mode="all")
density = np.array(atoms.calc.density.nt_sG[0])
sources = (atoms.calc, density), (GPAW(sys.argv[1], txt=None), atoms.calc.get_pseudo_density() * Bohr**3)  # padded
traces = [vkshpc.Trace.from_gpaw(*source) for source in sources]
result, dense = vkshpc.invert(traces[1], error_bars=False, tolerance=1e-5), density > 1e-3 * density.max()
misses = (result.v_ks[0] - atoms.calc.get_effective_potential()[1:, 1:, 1:] / Hartree)[dense]
print("potential", abs(misses - np.average(misses, weights=density[dense])).max())
print("restart", abs(traces[0].read("v_ext") - traces[1].read("v_ext")).max())
# Slater's exchange is most of the LDA, so this shows that v_ext holds none of it.
rest = (result.v_xc[0] + np.cbrt(3 * density / np.pi))[dense]
print("correlation", np.sqrt(np.cov(rest, aweights=density[dense])))
