"""Densities from pw.x and CP2K, against their own v_xc. `make test-slow` installs both where Debian has them."""

import re

import numpy as np
import pytest

import codes
import dense
import vkshpc
from support import run
from vkshpc.potentials.atoms import Atom, atomic_number
from vkshpc.readers.files.ions import pseudo_atoms, small_text

pytestmark = [pytest.mark.peer, pytest.mark.slow]
espresso = pytest.mark.skipif(not codes.HAS_ESPRESSO, reason="needs Quantum ESPRESSO")
cp2k = pytest.mark.skipif(not codes.HAS_CP2K, reason="needs CP2K")


def errors(result, exact):
    return dense.over_the_electrons(result.v_xc[0], result.v_ks_error[0], exact, result.density[0])


@espresso
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_hydrogen(imported, tmp_path, ranks):
    cutoff = 25 if ranks == 1 else 14
    words, (exact,) = codes.espresso(tmp_path, "h2.pw.in", "H.pz-vbc.UPF", {"ecutwfc = 25": f"ecutwfc = {cutoff}"})
    assert imported(*words).attributes["cutoff"] == cutoff / 2
    run("invert", tmp_path / "out.h5", "-o", path := tmp_path / "result.h5", ranks=ranks)
    run("verify", tmp_path / "out.h5", path, ranks=ranks)
    typical, missed = errors(result := vkshpc.Result(path), exact)
    assert typical < 3e-3 and missed < 0.05 and not result.warnings


@espresso
def test_silicon(imported, tmp_path):
    words, (exact,) = codes.espresso(tmp_path, "si8.pw.in", "Si.pz-vbc.UPF")
    typical, missed = errors(result := vkshpc.invert(imported(*words)), exact)
    assert typical < 2e-3 and missed < 0.05 and not result.warnings and len(result.read("atoms/numbers")) == 8


@espresso
def test_k_points_are_named_and_in_the_bars(imported, tmp_path):
    words, (exact,) = codes.espresso(tmp_path, "si8.pw.in", "Si.pz-vbc.UPF", codes.K_POINTS)
    said = " ".join((result := vkshpc.invert(imported(*words))).warnings)
    assert errors(result, exact)[1] < 0.05 and "--kpoints" in said and "noisy" not in said


@espresso
def test_an_atom_with_spin(imported, tmp_path):
    words, exact = codes.espresso(tmp_path, "as.pw.in", "As.pz-bhs.UPF", spins=(1, 2))
    result = vkshpc.invert(imported(*words))
    for spin, own in zip(["up", "down"], exact, strict=True):
        typical, missed = errors(result.spin(spin), own)
        assert typical < 1e-2 and missed < 0.05


@espresso
def test_each_pseudopotential_of_espresso_loads_or_is_told_why_not():
    loaded = 0
    for path in (path for path in codes.PSEUDO.iterdir() if path.suffix.lower() == ".upf"):
        found = re.search(r'element="\s*(\w+)|(\w+) +Element', small_text(path))
        atom = Atom(atomic_number(found[1] or found[2]))
        try:
            species = pseudo_atoms([str(path)], [atom])[0][atom.number]
        except vkshpc.InputError as error:
            assert re.search("ultrasoft or PAW|spin-orbit|bare Coulomb", str(error))
        else:
            assert species.local(np.array([9.0])) == pytest.approx(-species.charge / 9, 1e-3)
            loaded += 1
    assert loaded > 10


@cp2k
def test_pbe_from_cp2k(imported, tmp_path):
    words, (exact,) = codes.cp2k(tmp_path)
    trace = imported(*words, "--basis", f"{codes.CP2K_DATA / 'GTH_BASIS_SETS'}:TZV2P-GTH")
    typical, missed = errors(vkshpc.invert(trace), exact)
    assert typical < 1e-2 and missed < 0.05 and "warning" not in imported.messages


@cp2k
def test_a_coarse_grid_of_cp2k(imported, tmp_path):
    words, (exact,) = codes.cp2k(tmp_path, codes.COARSE)
    said = " ".join((result := vkshpc.invert(imported(*words))).warnings)
    assert errors(result, exact)[1] < 0.05 and "too coarse" in imported.messages and "too coarse" in said
    assert "noisy" not in said
