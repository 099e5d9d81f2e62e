"""Atoms and pseudopotentials from files. The files are made up here, in the layouts of CP2K and Quantum ESPRESSO."""

from math import gamma

import ase.io.cube
import numpy as np
import pytest
from ase.units import Bohr
from scipy.special import erf

import vkshpc

AXES = [np.linspace(-3, 3, 21) + shift for shift in (0, 0.1, -0.2)]
PLACE = np.array([0.12, 0.05, -0.3])
OFFSETS = np.stack(np.meshgrid(*AXES, indexing="ij"), -1).reshape(-1, 3) - PLACE
DISTANCES = np.linalg.norm(OFFSETS, axis=1)
GTH = """\
# Made up for a test
Si GTH-TEST-q4 GTH-TEST
    2    2
     0.45000000    2    -6.00000000     0.50000000
    2
     0.40000000    2     5.00000000    -1.20000000
                                        3.00000000
     0.50000000    1     2.50000000
#
Si GTH-OTHER-q4
    4
     0.40000000    1    -5.00000000
    0
"""
# Angular momentum, index and radius of each projector, and their strengths.
SHAPES, STRENGTHS = [(0, 1, 0.4), (0, 2, 0.4), (1, 1, 0.5)], np.array([[5, -1.2, 0], [-1.2, 3, 0], [0, 0, 2.5]])


def local(r):
    return -4 * erf(r / (0.45 * 2**0.5)) / r + np.exp(-((r / 0.45) ** 2) / 2) * (-6 + 0.5 * (r / 0.45) ** 2)


def radial(r, momentum, i, radius):
    """Equation 3 of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)."""
    power = momentum + (4 * i - 1) / 2
    return (
        2**0.5 * r ** (momentum + 2 * i - 2) * np.exp(-(r**2) / (2 * radius**2)) / radius**power / gamma(power) ** 0.5
    )


def columns(values):
    words = [f"{value:19.11E}" for value in np.ravel(values)]
    return "\n".join("".join(words[k : k + 4]) for k in range(0, len(words), 4)) + "\n"


def upf(version, kind="NC", shapes=SHAPES):
    """On a logarithmic mesh, in Rydberg, and with each projector times r."""
    r = np.exp(-7 + 0.0125 * np.arange(801))
    betas, pairs = [r * radial(r, *shape) for shape in shapes], np.argwhere(np.triu(STRENGTHS)) if shapes else []
    if version == 1:
        head = f"0 Version Number\nSi Element\n{kind} Pseudopotential\nF Nonlinear Core Correction\n"
        head += "SLA PZ NOGX NOGC PZ Exchange-Correlation functional\n4.0 Z valence\n0.0 Total energy\n"
        head += f"0.0 0.0 Suggested cutoff\n1 Max angular momentum\n801 Number of points\n0 {len(betas)} Numbers\n"
        text = f"<PP_INFO>\nr < 1 & more\n</PP_INFO>\n<PP_HEADER>\n{head}</PP_HEADER>\n<PP_MESH>\n<PP_R>\n{columns(r)}"
        text += f"</PP_R>\n</PP_MESH>\n<PP_LOCAL>\n{columns(2 * local(r))}</PP_LOCAL>\n<PP_NONLOCAL>\n"
        for k, (shape, beta) in enumerate(zip(shapes, betas, strict=True), 1):
            text += f"<PP_BETA>\n {k} {shape[0]} Beta L\n 702\n{columns(beta[:702])} 1.46 1.46\n 3S\n</PP_BETA>\n"
        entries = "".join(f"{a + 1} {b + 1} {2 * STRENGTHS[a, b]}\n" for a, b in pairs)
        return text + f"<PP_DIJ>\n{len(pairs)} Number of nonzero Dij\n{entries}</PP_DIJ>\n</PP_NONLOCAL>\n"

    def block(tag, values, more=""):
        return f'<{tag} type="real" size="{np.size(values)}" columns="4" {more}>\n{columns(values)}</{tag}>\n'

    text = f'<UPF version="2.0.1">\n<PP_HEADER element="Si" pseudo_type="{kind}" is_ultrasoft="{"FT"[kind == "US"]}" '
    text += (
        f'is_paw="F" has_so="F" core_correction="F" z_valence="4.0" mesh_size="801" number_of_proj="{len(betas)}"/>\n'
    )
    text += f"<PP_MESH>\n{block('PP_R', r)}</PP_MESH>\n{block('PP_LOCAL', 2 * local(r))}<PP_NONLOCAL>\n"
    for k, (shape, beta) in enumerate(zip(shapes, betas, strict=True), 1):
        text += block(f"PP_BETA.{k}", beta, f'index="{k}" angular_momentum="{shape[0]}"')
    return text + (block("PP_DIJ", 2 * STRENGTHS) if shapes else "") + "</PP_NONLOCAL>\n</UPF>\n"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    density = np.exp(-(DISTANCES**2)).reshape(21, 21, 21) * 4 / np.pi**1.5
    np.save("n.npy", density)
    atoms = ase.Atoms("Si", [PLACE * Bohr], cell=[6.3 * Bohr] * 3)
    atoms.write("si.xyz")
    with open("n.cube", "w") as file:
        ase.io.cube.write_cube(file, atoms, density, origin=[x[0] * Bohr for x in AXES])
    (tmp_path / "GTH").write_text(GTH)
    return tmp_path


@pytest.mark.parametrize("source", ["GTH:GTH-TEST", 1, 2])
@pytest.mark.parametrize(
    "density", [["n.cube"], ["n.npy", "--spacing", 0.3, "--origin=-3,-2.9,-3.2", "--atoms", "si.xyz"]]
)
def test_the_hamiltonian_of_an_ion(files, imported, source, density):
    if source in (1, 2):
        (files / "si.upf").write_text(upf(source))
    trace = imported(*density, "--pseudo", "si.upf" if source in (1, 2) else source)
    assert trace.attributes["version"] == 2 and trace.read("atoms/charges") == [4]
    np.testing.assert_allclose(trace.read("v_ext").ravel(), local(DISTANCES), atol=1e-4)
    # The addition theorem gives the kernel between two points without any spherical harmonics.
    near = DISTANCES < 1
    directions, shapes = (
        OFFSETS[near] / DISTANCES[near, None],
        np.array([radial(DISTANCES[near], *each) for each in SHAPES]),
    )
    exact = shapes[:2].T @ STRENGTHS[:2, :2] @ shapes[:2] + 3 * 2.5 * np.outer(shapes[2], shapes[2]) * (
        directions @ directions.T
    )
    rows = trace.read("nonlocal/projectors").reshape(5, -1)[:, near]
    np.testing.assert_allclose(rows.T @ trace.read("nonlocal/strengths") @ rows, exact / (4 * np.pi), atol=3e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_a_upf_file_without_projectors(files, imported, version):
    (files / "si.upf").write_text(upf(version, shapes=[]))
    trace = imported("n.cube", "--pseudo", "si.upf")
    assert trace.attributes["version"] == 1
    np.testing.assert_allclose(trace.read("v_ext").ravel(), local(DISTANCES), atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_optional_sections_and_a_zero_projector_change_nothing(files, imported, version, monkeypatch):
    (files / "si.upf").write_text(upf(version))
    whole = imported("n.cube", "--pseudo", "si.upf").read("nonlocal/projectors")
    own, last = radial, SHAPES[-1]
    monkeypatch.setitem(globals(), "radial", lambda r, *shape: own(r, *shape) * (shape != tuple(last)))
    extra = "<PP_SEMILOCAL>\na < b\n</PP_SEMILOCAL>\n</PP_PAW>\n<PP_NONLOCAL"
    (files / "si.upf").write_text(upf(version).replace("<PP_NONLOCAL", extra))
    kept = imported("n.cube", "--pseudo", "si.upf").read("nonlocal/projectors")
    np.testing.assert_array_equal(kept, whole[: -2 * last[0] - 1])


@pytest.mark.parametrize(
    "text, words",
    [
        (upf(1, "US"), "ultrasoft or PAW"),
        (upf(2, "US"), "ultrasoft or PAW"),
        (upf(2)[:9000], "cannot be read"),
        (GTH, "several entries for Si"),
        (GTH.replace("Si", "Ge"), "no pseudopotential for"),
        (GTH.split("     0.50000000    1")[0], "not those of a GTH"),
        ("plain words\n", "no pseudopotential in a known format"),
    ],
    ids=range(7),
)
def test_pseudopotentials_that_cannot_be_used(files, refused, text, words):
    (files / "given").write_text(text)
    assert words in refused("n.cube", "--pseudo", "given")


def test_atoms_that_cannot_be_used(files, refused):
    assert "--atoms" in refused("n.npy", "--spacing", 0.3, "--pseudo", "GTH:GTH-TEST")
    (files / "far.xyz").write_text("1\nfar away\nSi 9 0 0\n")
    assert "outside the grid" in refused("n.cube", "--atoms", "far.xyz", "--pseudo", "GTH:GTH-TEST")


def test_atoms_reach_exported_cubes_and_plots(files, command):
    density = np.load("n.npy") / 2
    vkshpc.invert(vkshpc.Trace(density, AXES, occupations=[2], atoms=[("He", PLACE)]), "out.h5", error_bars=False)
    command("export", "out.h5", "-o", "v.cube")
    atoms = ase.io.read(next(files.glob("v*.cube")))
    assert atoms.get_chemical_symbols() == ["He"]
    np.testing.assert_allclose(atoms.positions[0], PLACE * Bohr, atol=1e-5)
    assert "He" in [text.get_text().strip() for text in vkshpc.plot("out.h5").axes[0].texts]


def test_spin_orbit_terms_are_those_with_a_j(files, imported, refused):
    block = "<PP_ADDINFO>\n3S 1 0 {0:.2f} 2.00\n0 {0:.2f}\n0 {0:.2f}\n1 {0:.2f}\n-7.0 20.0 14.0 0.0125\n</PP_ADDINFO>\n"
    (files / "si.upf").write_text(upf(1).replace("r < 1", "US or PAW is not this\nr < 1") + block.format(0))
    assert len(imported("n.cube", "--pseudo", "si.upf").read("nonlocal/strengths")) == 5
    (files / "si.upf").write_text(upf(1) + block.format(0.5))
    assert "spin-orbit" in refused("n.cube", "--pseudo", "si.upf")
