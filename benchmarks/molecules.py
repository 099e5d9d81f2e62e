"""Atoms and molecules with all their electrons, from wave functions in Gaussian bases."""

import sys
import time
from argparse import Namespace

import numpy as np

import vkshpc
from measure import HERE, invert, python, ratio, result_of, table

sys.path.append(str(HERE.parent / "tests"))
import atoms
import helium

EXAMPLES = HERE.parent / "examples"
LITHIUM_HYDRIDE = """
[molecule]
atoms = "Li 0 0 0; H 0 0 3"
basis = "cc-pvdz"
method = "fci"
[potential]
external = "0.01 * z * sin(0.15 * t)"
[time]
stop = 20
step = 0.2
"""


def exact_atoms(options: Namespace) -> None:
    """Helium's beat against Hylleraas's wave functions, and the levels of larger atoms."""
    period, rows = -2 * np.pi / np.subtract(*helium.densities(2)[0]), []
    for basis, diffuse in (("aug-cc-pvdz", 1), ("aug-cc-pvtz", 0), ("aug-cc-pvtz", 1)):
        model = atoms.molecule("He", basis, stop=period / 2, step=period / 8, state=([0, 1], [3, 1]), diffuse=diffuse)
        energies = [
            vkshpc.simulate(atoms.molecule("He", basis, state=([k], [1]), diffuse=diffuse)).attributes["initial_energy"]
            for k in (0, 1)
        ]
        result, figures = vkshpc.invert(vkshpc.simulate(model)), []
        v_xc, bars = (result.at(name, atoms.on_axis(helium.RADII)) for name in ("v_xc", "v_ks_error"))
        for frame in range(1, 5):
            weights, exact = helium.exact(2, 0.1, result.time[frame] * np.ptp(energies))
            errors, bar = v_xc[frame] - exact, bars[frame]
            figures.append(
                [atoms.typical(errors, weights), weights @ bar / weights.sum(), atoms.missed(errors, bar, weights)]
            )
        rows.append([basis, diffuse, *np.max(figures, 0)])
    table(["basis", "`diffuse`", "typical error", "mean bar", "over three bars off"], rows)
    rows = []
    for symbol in ("Be", "Ne"):
        began = time.perf_counter()
        result = atoms.solved(symbol, "cc-pcvtz", "ccsd")
        seconds, top = time.perf_counter() - began, result.energies[len(result.occupations) - 1]
        others = ", ".join(f"{level - top:.4f}" for level in result.energies[:3] if abs(level - top) > 1e-3)
        bar = result.read("diagnostics/typical_error")[0]
        rows.append([symbol, f"{top:.4f}", others, f"{result.kinetic_energy[0]:.4f}", bar, seconds])
    table(["atom", "highest level", "other levels, less that", "T_s", "typical bar", "s"], rows)


def stretched(options: Namespace) -> None:
    """At 10 bohr: v_xc midway in H2, and the step of the response potential from Li to H."""
    rows = []
    for basis in ("cc-pvdz", "cc-pvtz", "aug-cc-pvtz"):
        result = atoms.solved("H 0 0 -5; H 0 0 5", basis)
        rows.append(["H2: the peak", basis, *(result.at(name, [[0, 0, 0]]).item() for name in ("v_xc", "v_ks_error"))])
    for basis in ("6-31g", "cc-pvdz"):
        result, ends = atoms.solved("Li 0 0 0; H 0 0 10", basis), atoms.on_axis(np.array([-3.0, 10.0]))
        step, bar = np.diff(result.at("v_response", ends)).item(), np.hypot(*result.at("v_ks_error", ends)[0])
        rows.append(["LiH: the step", basis, step, bar])
    table(["feature", "basis", "found", "bar"], rows)


def largest_change(result: vkshpc.Result, field: str, nuclei: tuple[float, ...]) -> float:
    """The typical change of a potential since the first frame, at its largest. `nuclei` are positions along z."""
    points, weights = atoms.around(nuclei)
    n, v = (result.at(name, points, result.time[::8]) for name in ("density", field))
    return max(atoms.typical(each - v[0], weights * own) for each, own in zip(v, n, strict=True))


def driven(options: Namespace) -> None:
    """H2 in a laser beside its control, and LiH, whose two orbitals need the window fit."""
    rows = []
    for name in ("h2_laser", "h2_laser_hf"):
        result = vkshpc.invert(vkshpc.simulate(name))
        rows.append([name, largest_change(result, "v_c", (-0.7, 0.7)), result.read("diagnostics/typical_error").max()])
    table(["model", "largest typical change of v_c", "typical bar"], rows)
    (model := options.folder / "lih.toml").write_text(LITHIUM_HYDRIDE)
    python("-m", "vkshpc", "simulate", model, "-o", path := model.with_suffix(".h5"), "--resume")
    seconds, result = invert(path, "--error-bars", "on"), vkshpc.Result(result_of(path))
    true = vkshpc.Trace.open(path).dipole[:, 2]
    off = abs(result.dipole[:, 2] - true).max() / np.ptp(true)
    figures = [result.read(f"diagnostics/{name}").max() for name in ("correction", "typical_error")]
    table(
        ["LiH: the dipole's error, over its swing", "change of v_xc", "correction", "typical bar", "s"],
        [[f"{off:.1%}", largest_change(result, "v_xc", (0, 3)), *figures, seconds]],
    )


def wave_function_ranks(options: Namespace) -> None:
    """`simulate` and `invert` of H2 in a laser, with 321 frames, on one rank and on two."""
    model = options.folder / "h2.toml"
    model.write_text((EXAMPLES / "h2_laser.toml").read_text().replace("step = 0.25", "step = 0.1"))

    def seconds(ranks: int) -> tuple[float, float]:
        words = "-m", "vkshpc", "simulate", model, "-o", (trace := model.with_suffix(".h5")), "--overwrite"
        return python(*words, ranks=ranks)[0], invert(trace, "--error-bars", "on", ranks=ranks)

    one, two = np.transpose([[seconds(ranks) for ranks in (1, 2)] for _ in range(2)], (1, 2, 0))
    rows = zip(("simulate", "invert", "both"), (*one, one.sum(0)), (*two, two.sum(0)), strict=True)
    table(
        ["command", "one rank, s", "two ranks, times as fast"], [[name, a.mean(), ratio(a, b)] for name, a, b in rows]
    )
