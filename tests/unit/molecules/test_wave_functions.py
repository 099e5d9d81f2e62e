"""`simulate`, and a user's own density matrices from PySCF, TREXIO and Molden."""

import sys
import weakref

import numpy as np
import pytest
from scipy.linalg import expm

import vkshpc
from atoms import H2, around, molecule
from vkshpc.workflows import simulate_molecule

gto, scf, fci, ao2mo, molden = (
    pytest.importorskip(f"pyscf.{name}") for name in ("gto", "scf", "fci", "ao2mo", "tools.molden")
)
POINTS = around((0, 1.5), 30)[0]
BENT = "He 0 0 0; H 0.3 0.5 1.3"


def matrices(system):
    field = scf.RHF(system).run(conv_tol=1e-12)
    solver = fci.FCI(field).run(conv_tol=1e-13)
    make = solver.make_rdm12s if system.spin else solver.make_rdm12
    return field.mo_coeff, *make(solver.ci, system.nao, system.nelec)


@pytest.fixture(scope="module")
def ion():
    system = gto.M(atom=BENT, charge=1, basis={"He": "cc-pvtz", "H": "sto-3g"}, unit="bohr", verbose=0)
    return system, *matrices(system)


@pytest.fixture(scope="module")
def v_xc():
    return potential(vkshpc.simulate(molecule(BENT, {"He": "cc-pvtz", "H": "sto-3g"}, charge=1)))


def potential(trace, spin=None):
    result = vkshpc.invert(trace, error_bars=False)
    return (result.spin(spin) if spin else result).at("v_xc", POINTS)


def in_ao(orbitals, matrix):
    for _ in range(matrix.ndim):
        matrix = np.tensordot(matrix, orbitals, (0, 1))
    return matrix


@pytest.mark.parametrize("atoms, charge, spin", [(BENT, 1, 0), (BENT, 0, 1), ("He 0 0 0; He 0 0 2", 0, 0)])
def test_the_motion_is_that_of_the_dense_hamiltonian(atoms, charge, spin):
    model = molecule(atoms, "6-31g", stop=1.5, step=1.5, charge=charge) | {
        "potential": {"external": "0.2 * z", "initial": 0}
    }
    system = gto.M(atom=atoms, charge=charge, spin=spin, basis="6-31g", unit="bohr", verbose=0)
    u = scf.RHF(system).run().mo_coeff
    z, core = (u.T @ each @ u for each in (system.intor("int1e_r")[2], scf.hf.get_hcore(system)))
    before, after = (
        fci.direct_spin1.pspace(h, ao2mo.full(system, u), 4, system.nelec, np=99) for h in (core, core + 0.2 * z)
    )
    before, after = (matrix[np.ix_(np.argsort(order), np.argsort(order))] for order, matrix in (before, after))
    state = expm(-1.5j * after) @ np.linalg.eigh(before)[1][:, 0]
    assert vkshpc.simulate(model).dipole[-1, 2] == pytest.approx(
        np.vdot(state, (after - before) @ state).real / 0.2, abs=1e-6
    )


def test_the_code_for_two_electrons_agrees_with_that_for_any_number(monkeypatch):
    model = molecule(H2, "6-31g", stop=1, step=1, field="0.1 * z * t", state=([0, 1], [2, "i"]))
    own = vkshpc.simulate(model)
    monkeypatch.setattr(simulate_molecule, "Singlet", simulate_molecule.FullCI)
    for name in ("one_body", "fock", "force"):
        np.testing.assert_allclose(
            vkshpc.simulate(model).read(f"wave_function/{name}"), own.read(f"wave_function/{name}"), atol=1e-5
        )


def test_matrices_among_orbitals_or_basis_functions(ion, v_xc):
    system, orbitals, one, two = ion
    among_mo = vkshpc.Trace.from_wave_function(system, [(one, two)], orbitals=orbitals)
    among_ao = vkshpc.Trace.from_wave_function(system, [(in_ao(orbitals, one), in_ao(orbitals, two))])
    np.testing.assert_allclose([potential(among_mo), potential(among_ao)], [v_xc, v_xc], atol=1e-4)


def test_frames_are_taken_one_at_a_time_and_no_two_body_matrix_is_stored(ion):
    system, orbitals, one, two = ion
    held = []

    def frames():
        for _ in range(3):
            assert all(each() is None for each in held[:-1])
            held.append(weakref.ref(matrix := two.copy()))
            yield one, matrix, orbitals

    trace = vkshpc.Trace.from_wave_function(system, frames(), [0, 1, 2])
    assert max(np.prod(trace.shape(name)) for name in trace._names if name.startswith("wave_function")) < two.size / 10


@pytest.mark.parametrize(
    "mistake, words",
    [
        (lambda u, one, two: (one, two), "molecular orbitals"),
        (lambda u, one, two: (in_ao(u, one), in_ao(u, two), u), r"basis functions \(AO\)"),
        (lambda u, one, two: (one, in_ao(u, two), u), "one of the two seems"),
        (lambda u, one, two: (one, two.transpose(0, 2, 1, 3), u), "physicists"),
        (lambda u, one, two: (one, two.transpose(0, 2, 3, 1), u), "indices"),
        (lambda u, one, two: (one, two / 2, u), "each pair once"),
        (lambda u, one, two: (one / 2, two, u), "open shell"),
        (lambda u, one, two: (one + np.triu(one, 1) + 0.01 * np.eye(len(one), k=1), two, u), "Hermitian"),
        (lambda u, one, two: (one, two, u.T), "not orthonormal"),
        (lambda u, one, two: (one, two[1:], u), "shape"),
        (lambda u, one, two: (one, np.nan * two, u), "NaN"),
    ],
)
def test_the_usual_mistakes_are_named(ion, mistake, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.Trace.from_wave_function(ion[0], [mistake(*ion[1:])])


@pytest.mark.parametrize("count, times, words", [(2, [0], "more frames"), (1, [0, 1], "1 frames")])
def test_frames_and_times_must_match(ion, count, times, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.Trace.from_wave_function(ion[0], [(*ion[2:], ion[1])] * count, times)


def test_a_state_in_a_field_that_is_not_given_gets_a_warning():
    system = gto.M(atom=H2, basis="6-31g", unit="bohr", verbose=0)
    field = scf.RHF(system)
    field.get_hcore = lambda *_: scf.hf.get_hcore(system) + 0.1 * system.intor("int1e_r")[2]
    frames = [(field.run().make_rdm1(), field.make_rdm2())]
    assert any(
        "no eigenstate" in text for text in vkshpc.invert(vkshpc.Trace.from_wave_function(system, frames)).warnings
    )
    assert not any(
        "eigenstate" in text
        for text in vkshpc.invert(vkshpc.Trace.from_wave_function(system, frames, field="0.1 * z")).warnings
    )


def write_trexio(path, system, orbitals, back_end="TREXIO_HDF5", **rdms):
    """The file's functions are made from the format's definition, and the orbitals are fitted to those."""
    trexio = pytest.importorskip("trexio")
    shells = [
        (system.bas_atom(k), system.bas_angular(k), system.bas_exp(k), c)
        for k in range(system.nbas)
        for c in system.bas_ctr_coeff(k).T
    ]
    points, functions, owners = around((0, 1.3), 300)[0], [], []
    for number, (atom, momentum, exponents, coefficients) in enumerate(shells):
        x, y, z = (points - system.atom_coord(atom)).T
        radial = np.exp(-np.outer(x**2 + y**2 + z**2, exponents)) @ (coefficients * exponents ** (momentum / 2 + 0.75))
        d = (
            [x * x, x * y, x * z, y * y, y * z, z * z]
            if system.cart
            else [
                z * z - (x * x + y * y) / 2,
                3**0.5 * x * z,
                3**0.5 * y * z,
                3**0.5 / 2 * (x * x - y * y),
                3**0.5 * x * y,
            ]
        )
        angular = [[1 + 0 * x], [x, y, z] if system.cart else [z, x, y], d][momentum]
        functions, owners = functions + [1.5 * radial * each for each in angular], owners + [number] * len(angular)
    factors = 1 + np.arange(len(functions)) / 10
    columns = np.linalg.lstsq(np.transpose(functions) * factors, system.eval_gto("GTOval", points) @ orbitals, None)[0]
    exponents, momenta = np.concatenate([each[2] for each in shells]), [each[1] for each in shells]
    index = np.repeat(np.arange(len(shells)), [len(each[2]) for each in shells])
    values = {
        "nucleus_num": system.natm, "nucleus_charge": 1.0 * system.atom_charges(),
        "nucleus_coord": system.atom_coords(),
        "electron_up_num": system.nelec[0], "electron_dn_num": system.nelec[1], "basis_type": "Gaussian",
        "basis_shell_num": len(shells), "basis_prim_num": len(index),
        "basis_nucleus_index": [each[0] for each in shells],
        "basis_shell_ang_mom": momenta, "basis_shell_factor": [1.5] * len(shells), "basis_shell_index": index,
        "basis_exponent": exponents, "basis_coefficient": np.concatenate([each[3] for each in shells]),
        "basis_prim_factor": exponents ** (np.take(momenta, index) / 2 + 0.75), "ao_cartesian": int(system.cart),
        "ao_num": len(owners), "ao_shell": owners, "ao_normalization": factors, "mo_num": columns.shape[1],
        "mo_coefficient": columns.T.copy(),
    }  # fmt: skip
    with trexio.File(str(path), "w", getattr(trexio, back_end)) as file:
        for name, value in (values | rdms).items():
            if np.ndim(value) == 4:
                places = np.argwhere(abs(value := value.transpose(0, 2, 1, 3)) > 1e-12)
                getattr(trexio, f"write_{name}")(
                    file, 0, len(places), places.astype(np.int32).copy(), value[tuple(places.T)]
                )
            else:
                getattr(trexio, f"write_{name}")(file, value)
    return path


@pytest.mark.parametrize("back_end", ["TREXIO_HDF5", "TREXIO_TEXT"])
def test_a_trexio_file(imported, ion, v_xc, tmp_path, back_end):
    path = write_trexio(tmp_path / "ion", *ion[:2], back_end, rdm_1e=ion[2], rdm_2e=ion[3])
    np.testing.assert_allclose(potential(imported(path)), v_xc, atol=1e-4)


def test_a_trexio_file_with_cartesian_functions_and_natural_orbitals(imported, tmp_path):
    system = gto.M(atom=BENT, charge=1, basis={"He": "cc-pvtz", "H": "sto-3g"}, cart=True, unit="bohr", verbose=0)
    orbitals, one, _ = matrices(system)
    shares, natural = np.linalg.eigh(one)
    trace = imported(
        write_trexio(tmp_path / "ion.h5", system, orbitals @ natural, mo_occupation=shares), "--ionisation-energy", 1.5
    )
    exact = ((system.eval_gto("GTOval", POINTS) @ orbitals @ natural) ** 2) @ shares
    np.testing.assert_allclose(trace.at("density", POINTS)[0], exact, rtol=1e-6)
    assert "a density alone" in imported.messages and vkshpc.invert(trace).energies[0] == pytest.approx(-1.5)


def test_an_open_shell_from_python_and_from_trexio(imported, tmp_path):
    system = gto.M(atom=BENT, spin=1, basis="6-31g", unit="bohr", verbose=0)
    orbitals, ones, twos = matrices(system)
    rdms = dict(zip(("rdm_1e_up", "rdm_1e_dn", "rdm_2e_upup", "rdm_2e_updn"), (*ones, *twos[:2]), strict=True))
    traces = (
        vkshpc.Trace.from_wave_function(system, [(ones, twos)], orbitals=orbitals),
        imported(write_trexio(tmp_path / "a.h5", system, orbitals, **rdms)),
    )
    for trace in traces:
        np.testing.assert_allclose(
            potential(trace, "down"), potential(vkshpc.simulate(molecule(BENT, "6-31g")), "down"), atol=1e-4
        )
    rdms["rdm_2e_updn"] = twos[1] + twos[1].transpose(2, 3, 0, 1)
    assert (
        imported(write_trexio(tmp_path / "b.h5", system, orbitals, **rdms)).attributes["wave_function"]
        == "density alone"
    )
    assert "which electron has which spin" in imported.messages


@pytest.mark.parametrize(
    "method, charge, cartesian", [(scf.RHF, 1, False), (scf.RHF, 1, True), (scf.UHF, 0, False), (scf.ROHF, 0, False)]
)
def test_a_molden_file(imported, tmp_path, method, charge, cartesian):
    system = gto.M(atom=BENT, charge=charge, spin=1 - charge, basis="cc-pvtz", cart=cartesian, unit="bohr", verbose=0)
    molden.from_scf(field := method(system).run(), path := str(tmp_path / "orbitals.molden"))
    trace, values = imported(path), system.eval_gto("GTOval", POINTS)
    for channel, matrix in zip(trace._channels(), field.make_rdm1().reshape(-1, system.nao, system.nao), strict=True):
        np.testing.assert_allclose(channel.at("density", POINTS)[0], (values @ matrix * values).sum(1), rtol=1e-5)


def test_files_that_cannot_serve_are_refused(refused, tmp_path):
    system = gto.M(atom="Be", basis="gth-szv", pseudo="gth-pade", verbose=0)
    molden.from_scf(scf.RHF(system).run(), str(path := tmp_path / "soft.molden"))
    assert "all electrons" in refused(path).lower()
    path.write_text(path.read_text()[:150])
    assert str(path) in refused(path)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"atoms": "H 0 0"}, "three numbers"),
        ({"atoms": "H 0 0 0; H 0 0 0"}, "different places"),
        ({"basis": "cc-pvxz"}, "molecule.basis"),
        ({"method": "mp2"}, "molecule.method"),
        ({"method": "ccsd", "stop": 1}, "only the ground state"),
        ({"method": "hf", "state": ([1], [1])}, "need the method 'fci'"),
        ({"state": ([0, 9], [1, 1])}, "too small"),
        ({"spin": 1}, "unpaired"),
        ({"atoms": "Ne", "basis": "gth-szv"}, "1s shell|too few"),
        ({"atoms": "Ar 0 0 0; Ar 0 0 7", "basis": "cc-pvtz"}, "GB of memory"),
        ({"field": lambda x, y, z: z}, "formula"),
    ],
)
def test_a_bad_model_is_refused(changes, words):
    with pytest.raises(vkshpc.InputError, match=words):
        vkshpc.simulate(molecule(**{"atoms": H2, "basis": "sto-3g"} | changes))


def test_without_pyscf_the_command_says_how_to_get_it(monkeypatch, command, tmp_path):
    monkeypatch.setitem(sys.modules, "pyscf.gto.basis", None)
    assert "pip install '.[pyscf]'" in command("simulate", "h2_laser", "-o", tmp_path / "trace.h5", status=2).err
