"""How much of a functional's own potential survives the basis of the program that made the density."""

from __future__ import annotations

import sys
from argparse import Namespace
from functools import partial
from importlib.util import find_spec

import numpy as np

import vkshpc
from measure import HERE, ROUNDS, best_time, invert, python, ratio, result_of, table

sys.path.append(str(HERE.parent / "tests"))
import codes as programs
import dense


def codes(options: Namespace) -> None:
    """The ground states of examples/codes, from pw.x and CP2K."""
    if not (programs.HAS_ESPRESSO and programs.HAS_CP2K):
        print("not run: needs Quantum ESPRESSO and CP2K\n")
        return
    silicon = partial(programs.espresso, name="si8.pw.in", pseudo="Si.pz-vbc.UPF")
    cases = {
        "pw.x: H2, 25 Ry": (partial(programs.espresso, name="h2.pw.in", pseudo="H.pz-vbc.UPF"), []),
        "pw.x: Si8, 16 Ry": (silicon, []),
        "pw.x: the same with a hard pseudopotential": (
            partial(silicon, pseudo=programs.HARD, changes=programs.HARDER),
            [],
        ),
        "pw.x: As, 12 Ry": (partial(programs.espresso, name="as.pw.in", pseudo="As.pz-bhs.UPF", spins=(1, 2)), []),
        "pw.x: Si8 with k-points that are not stated": (partial(silicon, changes=programs.K_POINTS), []),
        "CP2K: H2, 280 Ry, with `--basis`": (programs.cp2k, ["--basis", "TZV2P-GTH"]),
        "CP2K: the same without": (programs.cp2k, []),
        "CP2K: the same at 75 Ry": (partial(programs.cp2k, changes=programs.COARSE), []),
    }
    rows, path = [], options.folder / "codes.h5"
    for label, (source, more) in cases.items():
        words, answers = source(options.folder)
        seconds = python("-m", "vkshpc", "import", *words, *more, "-o", path, "--overwrite")[0]
        seconds, whole = seconds + invert(path, "--error-bars", "on"), vkshpc.Result(result_of(path))
        spins = [whole] if len(answers) == 1 else [whole.spin("up"), whole.spin("down")]
        figures = [
            [
                *dense.over_the_electrons(each.v_xc[0], each.v_ks_error[0], exact, each.density[0]),
                *each.read("diagnostics/typical_error"),
            ]
            for each, exact in zip(spins, answers, strict=True)
        ]
        error, missed, bar = np.max(figures, 0)
        rows.append([label, f"{error:.1e}", f"{bar:.0e}", f"{missed:.1%}", len(whole.warnings), seconds])
    table(["source", "error of v_xc", "typical bar", "over three bars off", "warnings", "s"], rows)


def ground(options: Namespace) -> None:
    """The static inversion against pw.x's whole run."""
    if not programs.HAS_ESPRESSO:
        print("not run: needs Quantum ESPRESSO\n")
        return
    rows, path = [], options.folder / "ground.h5"
    for name, pseudo in (("h2.pw.in", "H.pz-vbc.UPF"), ("si8.pw.in", "Si.pz-vbc.UPF")):
        python("-m", "vkshpc", "import", *programs.espresso(options.folder, name, pseudo)[0], "-o", path, "--overwrite")
        forward = partial(programs.run_input, options.folder, "pw.x", "-in", name, {})
        theirs, ours = np.transpose([(best_time(forward, 1), invert(path)) for _ in range(ROUNDS)])
        rows.append([name, theirs.mean(), ours.mean(), ratio(ours, theirs)])
    table(["input", "pw.x, s", "vkshpc, s", "over pw.x"], rows)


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
    held = (density := trace.density[0]) >= 1e-2 * density.max()
    points = np.stack(np.meshgrid(*trace.axes, indexing="ij"), -1)[held]

    def terms(at: np.ndarray) -> np.ndarray:
        """The derivatives of the energy by the density and by its gradient."""
        values = dft.numint.eval_rho(water, dft.numint.eval_ao(water, at, deriv=1), matrix, xctype="GGA")
        by_density, by_square = dft.libxc.eval_xc("pbe", values)[1][:2]
        return np.vstack([by_density, 2 * by_square * values[1:]])

    steps = enumerate(1e-4 * np.eye(3), 1)
    own = terms(points)[0] - sum((terms(points + step) - terms(points - step))[k] / 2e-4 for k, step in steps)
    misses = (result := vkshpc.invert(trace)).v_xc[0][held] - own
    misses = abs(misses - np.average(misses, weights=density[held]))
    outside = np.linalg.norm(points - water.atom_coord(0), axis=1) > 0.5
    header = ["points within 0.02 Hartree", "root mean square", "worst beyond 0.5 bohr of the oxygen", "worst"]
    figures = [f"{(misses <= 0.02).mean():.1%}", np.sqrt(np.mean(misses**2)), misses[outside].max(), misses.max()]
    missed = np.average(misses > 3 * result.v_ks_error[0][held], weights=density[held])
    table([*header, "electrons over three bars off"], [[*figures, f"{missed:.1%}"]])
