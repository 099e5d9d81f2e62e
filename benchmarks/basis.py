"""How much of a functional's own potential survives a Gaussian basis."""

from __future__ import annotations

from argparse import Namespace
from importlib.util import find_spec

import numpy as np

import vkshpc
from measure import table


def pyscf(options: Namespace) -> None:
    """PBE water, corrected with LDA densities, where the density is at least 1e-2 of its peak."""
    if not find_spec("pyscf"):
        print("not run: needs PySCF\n")
        return
    from pyscf import dft, gto

    atoms = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
    water = gto.M(atom=atoms, basis="gth-qzv3p", pseudo="gth-pade", verbose=0)
    field = dft.RKS(water, xc="pbe")
    field.grids.level = 5
    trace = vkshpc.Trace.from_pyscf(water, matrix := field.run(conv_tol=1e-11).make_rdm1())
    dense = (density := trace.density[0]) >= 1e-2 * density.max()
    points = np.stack(np.meshgrid(*trace.axes, indexing="ij"), -1)[dense]

    def terms(at: np.ndarray) -> np.ndarray:
        """The derivatives of the energy by the density and by its gradient."""
        values = dft.numint.eval_rho(water, dft.numint.eval_ao(water, at, deriv=1), matrix, xctype="GGA")
        by_density, by_square = dft.libxc.eval_xc("pbe", values)[1][:2]
        return np.vstack([by_density, 2 * by_square * values[1:]])

    steps = enumerate(1e-4 * np.eye(3), 1)
    own = terms(points)[0] - sum((terms(points + step) - terms(points - step))[k] / 2e-4 for k, step in steps)
    misses = vkshpc.invert(trace, error_bars=False).v_xc[0][dense] - own
    misses = abs(misses - np.average(misses, weights=density[dense]))
    outside = np.linalg.norm(points - water.atom_coord(0), axis=1) > 0.5
    header = ["points within 0.02 Hartree", "root mean square", "worst beyond 0.5 bohr of the oxygen", "worst"]
    table(
        header, [[f"{(misses <= 0.02).mean():.1%}", np.sqrt(np.mean(misses**2)), misses[outside].max(), misses.max()]]
    )
