"""The size of a result, and what rounding and compressing it cost."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from scipy.linalg import expm, fractional_matrix_power

import vkshpc
from measure import python, ratio, result_of, table

FIELD, FRAMES, STEP, INNER = "0.01 * z * sin(0.3 * t)", 41, 0.1, 10
UNPACKED = (
    "from vkshpc.storage.checkpoints import Journal; Journal.packs = property(lambda *_: False, lambda *_: None); "
)
INVERT = "import sys; from vkshpc.cli.main import main; sys.exit(main())"


def driven_hydrogen() -> vkshpc.Trace:
    """H2 by real-time Hartree-Fock, on 31 x 31 x 35 points."""
    from pyscf import gto

    molecule = gto.M(atom="H 0 0 -0.7; H 0 0 0.7", unit="bohr", basis="aug-cc-pvdz", pseudo="gth-pade", verbose=0)
    field, step = molecule.RHF().run(conv_tol=1e-12), STEP / INNER
    frame, core, z = fractional_matrix_power(field.get_ovlp(), -0.5), field.get_hcore(), molecule.intor("int1e_r")[2]

    def matrix(orbital: np.ndarray) -> np.ndarray:
        return 2 * frame @ orbital @ orbital.conj().T @ frame

    def fock(orbital: np.ndarray, time: float) -> np.ndarray:
        return frame @ (core + 0.01 * np.sin(0.3 * time) * z + field.get_veff(molecule, matrix(orbital))) @ frame

    orbitals = [np.linalg.solve(frame, field.mo_coeff[:, :1]) + 0j]
    for time in step * np.arange((FRAMES - 1) * INNER):
        midway = expm(-0.5j * step * fock(orbitals[-1], time)) @ orbitals[-1]
        orbitals.append(expm(-1j * step * fock(midway, time + step / 2)) @ orbitals[-1])
    matrices = np.real([*map(matrix, orbitals[::INNER])])
    return vkshpc.Trace.from_pyscf(molecule, matrices, STEP * np.arange(FRAMES), spacing=0.4, field=FIELD)


def size(options: Namespace) -> None:
    driven_hydrogen().save(trace := options.folder / "hydrogen.h5", overwrite=True)
    words, seconds, sizes = ("invert", trace, "-o", result_of(trace), "--overwrite"), [], []
    for program in (UNPACKED + INVERT, INVERT) * 2:
        seconds.append(python("-c", program, *words)[0])
        sizes.append(result_of(trace).stat().st_size / 1e6)
    row = [*sizes[:2], sizes[1] / sizes[0], seconds[1], ratio(seconds[1::2], seconds[::2])]
    table(["unpacked, MB", "packed, MB", "share", "s", "time over unpacked"], [row])
