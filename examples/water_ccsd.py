"""The exchange-correlation potential of water from its CCSD density, beside the LDA's.

jobs/setup.sh pyscf plot
mpiexec -n 2 .venv/bin/python examples/water_ccsd.py      # writes water_ccsd.h5 and water_ccsd.png
"""

import logging

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from pyscf import cc, dft, gto, lib, scf

import vkshpc

world = MPI.COMM_WORLD
lib.num_threads(1)
logging.basicConfig(level=logging.INFO, format="%(message)s")
# The potential's tail is only as good as the density's, so the basis has diffuse functions.
water = gto.M(
    atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="gth-aug-qzv3p", pseudo="gth-pade", verbose=0
)


def coupled_cluster():
    """The density matrix in the AO basis, and the ionisation energy."""
    solution = cc.CCSD(scf.RHF(water).run()).run()
    return solution.make_rdm1(ao_repr=True), solution.ipccsd(nroots=3)[0].min()


def draw(result):
    """Along the molecule's axis. The LDA is that of the same density."""
    x, y, z = result.axes
    line = 0, abs(x).argmin(), abs(y).argmin()
    figure, axes = plt.subplots(layout="constrained")
    axes.plot(z, np.where(result.resolved[line], result.v_xc[line], np.nan), label="CCSD")
    axes.plot(z, dft.libxc.eval_xc("lda,vwn", result.density[line])[1][0], "--", label="LDA")
    axes.set(xlabel="z (bohr), with the oxygen at 0.22", ylabel="$v_{xc}$ (Hartree)")
    axes.legend()
    figure.savefig("water_ccsd.png", dpi=120)


matrix, ionisation = world.bcast(None if world.rank else coupled_cluster())
trace = vkshpc.Trace.from_pyscf(water, matrix)
result = vkshpc.invert(trace, "water_ccsd.h5", gauge="asymptotic", overwrite=True)
if world.rank == 0:
    print(f"highest occupied level {result.read('initial/energies')[3]:.4f}, ionisation energy {ionisation:.4f}")
    draw(result)
