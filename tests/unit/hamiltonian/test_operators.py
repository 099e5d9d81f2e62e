import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import erf

import dense
from vkshpc.basis.algebra import from_complex, to_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.inversion.solvers.choice import choose_solver
from vkshpc.inversion.solvers.krylov import KrylovSolver
from vkshpc.inversion.solvers.roughness import Stiffness
from vkshpc.inversion.solvers.solver import Solves
from vkshpc.orbitals.densities import current_of, motion_of
from vkshpc.orbitals.krylov import commutator_free_step
from vkshpc.orbitals.magnus import magnus_step
from vkshpc.orbitals.nearby import nearby_step
from vkshpc.orbitals.orbitals import Orbitals
from vkshpc.parallel.bands import band_groups
from vkshpc.parallel.layout import process_grid
from vkshpc.potentials.hartree import Hartree
from vkshpc.potentials.interaction import Interaction, pair_potential
from vkshpc.response.balance import BalanceOperator
from vkshpc.space.grid import KINETIC_FORMS, Grid
from vkshpc.space.space import Space


def random_state(shape, seed, count=2):
    random = np.random.default_rng(seed)
    axes = tuple(random.normal() + random.uniform(0.4, 1) * np.arange(length) for length in shape)
    orbitals = random.normal(size=(count, *shape)) + 1j * random.normal(size=(count, *shape))
    return axes, orbitals, random.uniform(0.5, 2, count), random.normal(size=shape)


@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.sampled_from(KINETIC_FORMS), st.integers(0, 999))
def test_motion_and_k_match_the_commutators(team, shape, form, seed):
    axes, orbitals, occupations, potential = random_state(shape, seed)
    hamiltonian, c = hamiltonian_on(team, Grid(axes, form)), from_complex(orbitals)
    t, rho = dense.kinetic(axes, form), dense.density_matrix(orbitals, occupations)
    found = motion_of(hamiltonian.layout, lambda c: hamiltonian(potential, c), c, occupations)
    exact = dense.motion(t + np.diag(potential.ravel()), rho)
    np.testing.assert_allclose([field.ravel() for field in found], exact, atol=1e-7)

    operator, free = (
        BalanceOperator(Orbitals(hamiltonian, c, occupations)),
        motion_of(hamiltonian.layout, hamiltonian.basis.kinetic, c, occupations),
    )
    np.testing.assert_allclose((free.acceleration + operator(potential)).ravel(), exact[2], atol=1e-7)
    np.testing.assert_allclose(operator.diagonal.ravel(), dense.force_balance(t, rho).diagonal(), atol=1e-7)
    assert abs(operator(np.ones(shape))).max() < 1e-12


def test_dense_k_is_the_operator(team):
    axes, orbitals, occupations, _ = random_state((9,), 0)
    matrix = BalanceOperator(Orbitals(hamiltonian_on(team, Grid(axes)), from_complex(orbitals), occupations)).dense()
    exact = dense.force_balance(dense.kinetic(axes), dense.density_matrix(orbitals, occupations))
    np.testing.assert_allclose(matrix, exact, atol=1e-10)


@given(st.integers(0, 999), st.integers(0, 7))
def test_inertia_of_an_eigenstate(team, seed, level):
    """The k-th state gives k - 1 positive eigenvalues, one zero, and M - k negative ones."""
    axes, _, _, potential = random_state((8,), seed)
    state = np.linalg.eigh(dense.kinetic(axes) + np.diag(potential))[1][:, level]
    matrix = BalanceOperator(Orbitals(hamiltonian_on(team, Grid(axes)), from_complex(state[None]), np.ones(1))).dense()
    values = np.linalg.eigvalsh(matrix / np.outer(abs(state), abs(state)))
    assert [(values > 1e-8).sum(), (abs(values) <= 1e-8).sum(), (values < -1e-8).sum()] == [level, 1, 7 - level]


@given(st.integers(0, 999), st.sampled_from([1, 3, 5]))
def test_a_state_that_vanishes_at_a_site_adds_a_null_vector(team, seed, level):
    axes, _, _, potential = random_state((9,), seed)
    states = np.linalg.eigh(dense.kinetic(axes) + np.diag(potential + potential[::-1]))[1].T
    state = [state for state in states if abs(state + state[::-1]).max() < 1e-6][level // 2]
    matrix = BalanceOperator(Orbitals(hamiltonian_on(team, Grid(axes)), from_complex(state[None]), np.ones(1))).dense()
    assert abs(matrix[:, 4]).max() < 1e-9
    assert (abs(np.linalg.eigvalsh(matrix)) < 1e-9).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape, kind",
    [((12,), "dense"), ((12,), "jacobi"), ((4, 5), "jacobi"), ((4, 3, 3), "multigrid"), ((9, 7, 5), "cycle")],
)
def test_solvers_invert_an_indefinite_k(team, shape, kind):
    axes, orbitals, occupations, potential = random_state(shape, 3)
    hamiltonian = hamiltonian_on(team, Grid(axes))
    operator = BalanceOperator(Orbitals(hamiltonian, from_complex(orbitals), occupations))
    matrix = dense.force_balance(dense.kinetic(axes), dense.density_matrix(orbitals, occupations))
    right = (matrix @ potential.ravel()).reshape(shape)
    found, residual, _ = Solves(choose_solver(hamiltonian.space, kind))(operator, right, 1e-11, 1e-15)
    assert np.ptp(found - potential) < 1e-8 and residual < 1e-10


def test_k_is_a_shell_whose_null_vector_does_no_harm(team):
    axes, orbitals, occupations, potential = random_state((4, 5), 2)
    hamiltonian = hamiltonian_on(team, Grid(axes, "fd3"))
    solver = KrylovSolver(hamiltonian.space, ("jacobi", "jacobi"))
    smooth = BalanceOperator(Orbitals(hamiltonian, from_complex(np.ones_like(orbitals)), occupations))
    found = Solves(solver)(smooth, smooth(potential) + 1e-3, 1e-11, 1e-15).change
    assert solver.methods[True].matrix.getType() == "python"
    np.testing.assert_allclose(found, potential - potential.mean(), atol=1e-9)


@pytest.mark.parametrize("kind", ["inversion", "replay"])
def test_propagators_are_of_fourth_order(team, kind):
    x = np.linspace(-5, 5, 21)
    hamiltonian, start = hamiltonian_on(team, Grid((x,))), np.exp(-(x**2) / 2 + 0.5j * x)[None] / 2

    def potential(t):
        return x**2 / 2 + np.sin(3 * t) * np.cos(x)

    def error(steps):
        c, step = from_complex(start), 1 / steps
        for time in step * np.arange(steps):
            early, late = (potential(time + step * (0.5 + sign / 12**0.5)) for sign in (-1, 1))
            if kind == "inversion":
                c = magnus_step(hamiltonian, c, (early + late) / 2, (late - early) * step / 48**0.5, step, 0 * c)
            else:
                c = commutator_free_step(hamiltonian.layout, hamiltonian, potential, c, time, step)
        return abs(to_complex(c) - dense.propagate(dense.kinetic([x]), potential, start, [0, 1])[-1]).max()

    assert 14 < error(20) / error(40) < 18


@pytest.mark.parametrize("form", ["sinc", "fourier", "fd13"])
def test_current_of_a_moving_packet(team, form):
    x = np.linspace(-8, 8, 81)
    packet = np.exp(-(x**2) / 2 + 0.7j * x)[None]
    (current,) = current_of(Space(team, Grid((x,), form)), from_complex(packet), np.array([2.0]))
    np.testing.assert_allclose(current, 1.4 * np.exp(-(x**2)), atol=1e-7)


def test_coulomb_potential_of_a_gaussian_has_open_boundaries(team):
    axes = (np.linspace(-6, 7, 33), np.linspace(-6, 6, 30), np.linspace(-5.5, 6, 28))
    hamiltonian = hamiltonian_on(team, Grid(axes))
    r = np.sqrt(sum((axis - 0.11) ** 2 for axis in np.ix_(*axes)))
    found = Hartree(hamiltonian.space, Interaction("coulomb"))(
        np.exp(-(r**2)) / np.pi**1.5 * hamiltonian.space.grid.cell
    )
    np.testing.assert_allclose(found, erf(r) / r, atol=1e-7)


@pytest.mark.parametrize("form", ["soft-coulomb", "shifted-coulomb"])
@pytest.mark.parametrize("shape", [(9,), (6, 7), (4, 3, 5)])
def test_soft_hartree_potential_is_the_direct_sum(team, form, shape):
    axes, _, _, field = random_state(shape, 5)
    interaction, points = (
        Interaction(form, 0.7, 1.3),
        np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape)),
    )
    exact = pair_potential(interaction, np.linalg.norm(points[:, None] - points, axis=-1)) @ (field**2).ravel()
    np.testing.assert_allclose(Hartree(Space(team, Grid(axes)), interaction)(field**2).ravel(), exact, rtol=1e-7)


def test_ranks_are_not_limited_by_one_axis():
    assert process_grid((256, 256, 256), 1024) == (32, 32, 1)
    assert process_grid((64, 64, 64), 2) == (2, 1, 1)


@pytest.mark.parametrize("form", ["sinc", "fd5"])
def test_a_nearby_step_gives_the_difference_to_second_order(team, form):
    axes = [np.linspace(-4, 4, 17), np.linspace(-3, 3, 14)]
    hamiltonian, (x, y) = hamiltonian_on(team, Grid(axes, form)), np.meshgrid(*axes, indexing="ij")
    packet, potential, extra = np.exp(-(x**2) - y**2 + 0.5j * x), np.sin(x) + y**2 / 2, 1e-6 * np.cos(x + y)
    own, errors = packet * (1 + 1e-7 * x * y), []
    for step in (0.04, 0.02):
        exact = [
            expm(-1j * step * (dense.kinetic(axes, form) + np.diag(v.ravel()))) @ c.ravel()
            for v, c in ((potential, packet), (potential + extra, own))
        ]
        start, before, after = (
            Orbitals(hamiltonian, from_complex(c.reshape(1, *x.shape)), np.ones(1)) for c in (own, packet, exact[0])
        )
        moved = nearby_step(start, (before, after), np.array([potential, 0 * x]), extra, step)
        errors.append(abs(to_complex(moved.ungrouped()).ravel() - exact[1]).max() / abs(exact[1] - exact[0]).max())
    assert errors[0] < 2e-3 and 3.5 < errors[0] / errors[1] < 4.5


@pytest.mark.parametrize("shape", [(9,), (2, 5), (6, 4), (3, 5, 4)])
def test_the_roughness_is_the_least_squares_misfit_of_a_quadratic_gradient(team, shape):
    axes, _, _, field = random_state(shape, 3)
    stiffness, x = Stiffness(Space(team, Grid(axes))), np.meshgrid(*axes, indexing="ij")

    def slopes(values):
        return np.concatenate([np.diff(values, axis=k).ravel() / (axis[1] - axis[0]) for k, axis in enumerate(axes)])

    quadratics = np.transpose([slopes(each) for each in (*x, *(a * b for a in x for b in x))])
    fitted = quadratics @ np.linalg.lstsq(quadratics, slopes(field), rcond=1e-10)[0]
    np.testing.assert_allclose(slopes(stiffness.trend(field)), fitted, atol=1e-10)
    np.testing.assert_allclose(np.vdot(field, stiffness(field)), np.sum((slopes(field) - fitted) ** 2))


@pytest.mark.parametrize("stencil", [True, False])
def test_few_ranks_hold_whole_orbitals_and_many_split_both_ways(stencil):
    assert band_groups(2, 8, (64,) * 3, stencil) == 2
    assert band_groups(7, 1, (64,) * 3, stencil) == 1
    for ranks in (256, 1000, 1024):
        groups = band_groups(ranks, 50, (256,) * 3, stencil)
        assert 1 < groups < 50 and ranks % groups == 0
        assert groups * np.ceil(50 / groups) < 1.15 * 50, "ranks wait for a group with an orbital more"
