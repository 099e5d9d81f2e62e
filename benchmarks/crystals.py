"""Crystals with k-points, from pw.x."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

import vkshpc
from measure import HERE, best_time, invert, python, ratio, result_of, table

sys.path.append(str(HERE.parent / "tests"))
import bloch
import codes
import dense


def _imported(
    options: Namespace, name: str, changes: dict[str, str] | None = None
) -> tuple[Path, list[np.ndarray], float]:
    """The trace of pp.x's cubes, pw.x's own v_xc, and the time of the import."""
    (folder := options.folder / name.replace(" ", "_")).mkdir(exist_ok=True)
    source, own = codes.CRYSTALS[name]
    cubes, answers = codes.crystal(folder, source, own | (changes or {}), (1, 2) if "nspin" in str(own) else (0,))
    words = *cubes, *codes.import_options(folder), "-o", folder / "trace.h5", "--overwrite"
    return folder / "trace.h5", answers, python("-m", "vkshpc", "import", *words)[0]


def _figures(result: vkshpc.Result, answers: list[np.ndarray]) -> list[object]:
    spins = [*map(result.spin, result.spins)] or [result]
    pairs = zip(spins, answers, strict=True)
    error, missed = np.max(
        [dense.over_the_electrons(s.v_xc[0], s.v_ks_error[0], v, s.density[0].clip(0)) for s, v in pairs], 0
    )
    bar = max(each.read("diagnostics/typical_error")[0] for each in spins)
    return [f"{error:.4f}", f"{vkshpc.compare(result, 'lda').typical[0]:.3f}", f"{bar:.4f}", f"{missed:.1%}"]


HEADER = ["typical error", "the LDA's", "typical bar", "over three bars off"]


def lattices(options: Namespace) -> None:
    """PBE in several lattices. The time is that of `import` and `invert`, with error bars and gaps."""
    if not codes.HAS_ESPRESSO:
        print("not run: needs Quantum ESPRESSO\n")
        return
    rows = []
    for name, (source, changes) in codes.CRYSTALS.items():
        trace, answers, seconds = _imported(options, name)
        theirs = best_time(partial(codes.run_input, trace.parent, "pw.x", "-in", source, changes), 1)
        seconds += invert(trace, "--error-bars", "on")
        result = vkshpc.Result(result_of(trace))
        rows.append([name, len(result.read("crystal/weights")), *_figures(result, answers), seconds, seconds / theirs])
    table(["crystal", "k-points", *HEADER, "s", "over pw.x"], rows)


def unknown_potential(options: Namespace) -> None:
    """A model whose v_xc is no functional of its density, and so is not in the prior."""
    model, rows = bloch.Model(mesh=(3, 3, 3)), []
    density, external, exact = model.interacting(2)
    for label, share in (("exact", 0), ("noise of 1e-4", 1e-4), ("noise of 3e-3", 3e-3)):
        error = share * np.sqrt(density * density.max())
        noisy = density + error * np.random.default_rng(0).normal(size=density.shape)
        trace = vkshpc.Trace.from_cell(noisy, error=error, v_ext=external, interaction="coulomb", **model.keywords())
        rows.append([label, *_figures(vkshpc.invert(trace), [exact])])
    table(["density", *HEADER], rows)


def crystal_ranks(options: Namespace) -> None:
    """`invert` of silicon, on one rank and on two."""
    if not codes.HAS_ESPRESSO:
        print("not run: needs Quantum ESPRESSO\n")
        return
    rows = []
    for mesh, cutoff in ((4, 20), (8, 30)):
        trace = _imported(
            options, "silicon", {"4 4 4": f"{mesh} {mesh} {mesh}", "ecutwfc = 20": f"ecutwfc = {cutoff}"}
        )[0]
        one, two = np.transpose(
            [[invert(trace, "--error-bars", "on", ranks=each) for each in (1, 2)] for _ in range(2)]
        )
        rows.append([f"{mesh} x {mesh} x {mesh}, {cutoff} Ry", one.mean(), ratio(one, two)])
    table(["mesh and cutoff", "one rank, s", "two ranks, times as fast"], rows)
