"""The time-dependent exchange-correlation potential of four hydrogen atoms in a row.

The electrons are in a superposition of the two lowest singlets of full CI that a dipole connects, so
their charge swings along the chain with no field at all. Two Kohn-Sham orbitals carry it.

    jobs/setup.sh pyscf plot
    mpiexec -n 2 .venv/bin/python examples/h4_superposition.py      # writes h4.h5 and h4.png
"""

import logging

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm
from mpi4py import MPI
from pyscf import fci, gto, lib, scf

import vkshpc

EXCITED, FRAMES = 0.1, 201  # the excited state's amplitude, and the frames in half a period

world = MPI.COMM_WORLD
lib.num_threads(1)
logging.basicConfig(level=logging.INFO, format="%(message)s")
atoms = [("H", (0, 0, z)) for z in (-2.7, -1.2, 1.2, 2.7)]
chain = gto.M(atom=atoms, unit="bohr", basis="gth-aug-dzvp", pseudo="gth-pade", symmetry="D2h", verbose=0)


def superposition():
    """The times, and the density matrix in the AO basis at each."""
    field = scf.RHF(chain).run()
    solver, orbitals = fci.FCI(field, singlet=True).set(conv_tol=1e-12), field.mo_coeff
    energies, states = zip(*(solver.set(wfnsym=name).kernel() for name in ("Ag", "B1u")), strict=True)
    matrices = np.array([[fci.direct_spin1.trans_rdm1(a, b, chain.nao, (2, 2)) for b in states] for a in states])
    times = np.linspace(0, np.pi / (energies[1] - energies[0]), FRAMES)
    amplitudes = [np.sqrt(1 - EXCITED**2), EXCITED] * np.exp(-1j * np.outer(times, energies))
    return times, orbitals @ np.einsum("ta,tb,abpq->tpq", amplitudes.conj(), amplitudes, matrices) @ orbitals.T


def draw(result):
    """Along the chain. Further out, the potential is that of the basis' tails."""
    x, y, z = result.axes
    line = np.s_[:, abs(x).argmin(), abs(y).argmin(), abs(z) < 5]
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for axes, field, name in zip(panels, (result.density, result.v_xc), ("density", "$v_{xc}$"), strict=True):
        change = field[line] - field[line][0]
        figure.colorbar(axes.pcolormesh(z[line[-1]], result.time, change, cmap="RdBu_r", norm=CenteredNorm()))
        axes.set(title=f"change of {name}, in atomic units", xlabel="z (bohr)")
    panels[0].set_ylabel("t")
    figure.savefig("h4.png", dpi=120)


times, matrices = world.bcast(None if world.rank else superposition())
trace = vkshpc.Trace.from_pyscf(chain, matrices, times, spacing=0.45, kinetic="fd9")
result = vkshpc.invert(trace, "h4.h5", overwrite=True)
verification = vkshpc.verify(trace, result)
if world.rank == 0:
    print(verification)
    draw(result.on_frames())
