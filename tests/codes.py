"""Running pw.x and CP2K on the inputs in examples/codes, and the v_xc that they used."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from support import ENVIRONMENT, ROOT, TIME_OUT
from vkshpc.readers.files.cube import read_cubes
from vkshpc.readers.files.espresso import SaveFolder

PSEUDO = Path(os.environ.get("ESPRESSO_PSEUDO", "/usr/share/espresso/pseudo"))
CP2K_DATA = Path(os.environ.get("CP2K_DATA_DIR", "/usr/share/cp2k"))
HAS_ESPRESSO, HAS_CP2K = (
    bool(shutil.which("pw.x") and PSEUDO.is_dir()),
    bool(shutil.which("cp2k") and CP2K_DATA.is_dir()),
)
SAVED, HARD = "out/pwscf.save", "Si.pbe-rrkj.UPF"
HARDER = {"Si.pz-vbc.UPF": HARD, "ntyp = 1": "ntyp = 1, input_dft = 'pz'"}
K_POINTS, COARSE = {"K_POINTS gamma": "K_POINTS automatic\n2 2 2 1 1 1"}, {"CUTOFF 280": "CUTOFF 75"}


def run_input(folder, program, option, name, changes):
    """With some of its text replaced."""
    text = (ROOT / "examples" / "codes" / name).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    env = ENVIRONMENT | {"OMP_NUM_THREADS": "1", "ESPRESSO_PSEUDO": str(PSEUDO), "CP2K_DATA_DIR": str(CP2K_DATA)}
    subprocess.run([program, option, name], cwd=folder, env=env, check=True, capture_output=True, timeout=TIME_OUT)


def _plotted(folder, name, number, spin=0):
    changes = {"plot_num = 0": f"plot_num = {number}, spin_component = {spin}", "rho.cube": f"{name}.cube"}
    run_input(folder, "pp.x", "-in", "density.pp.in", changes)
    return folder / f"{name}.cube"


def _values(path):
    return next(read_cubes(path)).values


def espresso(folder, name, pseudo, changes=None, spins=(0,)):
    """The arguments of `import`, and v_xc for each spin. pp.x numbers those 1 and 2, and their sum 0."""
    run_input(folder, "pw.x", "-in", name, changes or {})
    first, *down = (_plotted(folder, f"rho{spin}", 0, spin) for spin in spins)
    electrostatic = _values(_plotted(folder, "electrostatic", 11))
    exact = [(_values(_plotted(folder, "whole", 1, spin)) - electrostatic) / 2 for spin in spins]
    return [first, *["--down"] * len(down), *down, "--kinetic", "fourier", "--pseudo", PSEUDO / pseudo], exact


def crystal(folder, name, changes=None, spins=(0,)):
    """The density's cubes and v_xc for each spin. The run's save folder is `folder / SAVED`."""
    words, exact = espresso(folder, name, "", changes, spins)
    return words[:-4], exact


def _pbe_potential(density, spacing):
    from pyscf.dft import libxc

    def slope(field, axis):
        weights = enumerate((4 / 5, -1 / 5, 4 / 105, -1 / 280), 1)
        return sum(weight * (np.roll(field, -k, axis) - np.roll(field, k, axis)) for k, weight in weights) / spacing

    density = density.clip(1e-14)
    slopes = [density * slope(np.log(density), axis) for axis in range(3)]
    terms = libxc.eval_xc("pbe,pbe", np.reshape([density, *slopes], (4, -1)))[1]
    local, gradient = np.reshape(terms[:2], (2, *density.shape))
    return (local - 2 * sum(slope(gradient * slopes[axis], axis) for axis in range(3))) * (density > 1e-7)


def cp2k(folder, changes=None):
    """The same for H2 in PBE."""
    run_input(folder, "cp2k", "-i", "h2.cp2k.inp", changes or {})
    cube = next(read_cubes(path := folder / "h2-ELECTRON_DENSITY-1_0.cube"))
    words = [path, "--kinetic", "fourier", "--pseudo", f"{CP2K_DATA / 'GTH_POTENTIALS'}:GTH-PBE"]
    return words, [_pbe_potential(cube.values, cube.axes[0][1])]


_TWO, _METAL = "Si 0.00 0.00 0.00\nSi 0.25 0.25 0.25", "occupations = 'smearing', degauss = 0.02, smearing ="
_HEXAGONAL = "{0} 0.3333333333 0.6666666667 0.25\n{0} 0.6666666667 0.3333333333 {1}"


def _like_silicon(cell, cutoff, pseudo, atoms, mesh, more=""):
    species = f"{pseudo.partition('.')[0]} 1 {pseudo}"
    changes = {"ibrav = 2, celldm(1) = 10.26": cell, "ecutwfc = 20": f"ecutwfc = {cutoff}, {more}".rstrip(", ")}
    return "silicon.pw.in", changes | {"Si 28.085 Si.pbe-rrkj.UPF": species, _TWO: atoms, "4 4 4 1 1 1": mesh}


# The input of each crystal, and the changes to it.
CRYSTALS = {
    "silicon": ("silicon.pw.in", {}),
    "aluminium": ("aluminium.pw.in", {}),
    "diamond": _like_silicon(
        "ibrav = 2, celldm(1) = 6.74", 50, "C.pbe-mt_gipaw.UPF", _TWO.replace("Si", "C"), "4 4 4 0 0 0"
    ),
    "magnesium": _like_silicon(
        "ibrav = 4, celldm(1) = 6.06, celldm(3) = 1.624",
        14,
        "Mg.pz-n-vbc.UPF",
        _HEXAGONAL.format("Mg", 0.75),
        "4 4 3 1 1 1",
        f"{_METAL} 'gaussian'",
    ),
    "arsenic": _like_silicon(
        "ibrav = 5, celldm(1) = 7.8, celldm(4) = 0.586",
        18,
        "As.pz-bhs.UPF",
        "As 0.227 0.227 0.227\nAs -0.227 -0.227 -0.227",
        "4 4 4 1 1 1",
        f"{_METAL} 'mv'",
    ),
    "graphene": _like_silicon(
        "ibrav = 4, celldm(1) = 4.65, celldm(3) = 3.5",
        36,
        "C.pbe-mt_gipaw.UPF",
        _HEXAGONAL.format("C", 0.25),
        "6 6 1 0 0 0",
        f"{_METAL} 'fd'",
    ),
    "distorted silicon": _like_silicon(
        "ibrav = 2, celldm(1) = 10.26", 14, "Si.pz-vbc.UPF", "Si 0 0 0\nSi 0.26 0.235 0.248", "2 2 2 1 1 1"
    ),
    "magnetised aluminium": (
        "aluminium.pw.in",
        {"'fd', degauss = 0.02": "'mp', degauss = 0.05, nspin = 2, tot_magnetization = 0.4"},
    ),
    "iron": (
        "aluminium.pw.in",
        {
            "ibrav = 2, celldm(1) = 7.6": "ibrav = 3, celldm(1) = 5.4, nspin = 2, starting_magnetization(1) = 0.5",
            "ecutwfc = 16": "ecutwfc = 60",
            "Al 26.982 Al.pz-vbc": "Fe 1 Fe.pbe-mt_fhi",
            "Al 0.00": "Fe 0.00",
            "6 6 6 0 0 0": "4 4 4 1 1 1",
        },
    ),
}


def import_options(folder):
    """What a user would state beside the cube of the run in this folder."""
    run = SaveFolder(folder / SAVED)
    mesh = re.search(r"automatic\s+(\d+ \d+ \d+) (\d \d \d)", next(folder.glob("*.pw.in")).read_text())
    words = [
        "--kpoints",
        mesh[1].replace(" ", ","),
        "--kshift",
        mesh[2].replace(" ", ","),
        "--cutoff",
        f"{run.cutoff}Ha",
    ]
    smearing = ["--smearing", f"{run.smearing}Ha", "--smearing-kind", run.smearing_kind] * bool(run.smearing)
    return [*words, *smearing, "--pseudo", *run.pseudopotentials]
