"""Distributed operators against dense matrices, also on grids that leave ranks empty."""

from itertools import product

import numpy as np
from mpi4py import MPI
from scipy.linalg import expm
from scipy.sparse import csr_matrix

import dense
from vkshpc.basis.algebra import from_complex, to_complex
from vkshpc.hamiltonian.hamiltonian import hamiltonian_on
from vkshpc.hamiltonian.projectors import Projectors
from vkshpc.inversion.solvers.cycle import Cycle, suits_cycle
from vkshpc.inversion.solvers.roughness import Stiffness
from vkshpc.orbitals.densities import current_of
from vkshpc.orbitals.orbitals import Orbitals
from vkshpc.parallel.team import Team
from vkshpc.parallel.vectors import Permutation
from vkshpc.response.balance import BalanceOperator
from vkshpc.space.grid import Grid
from vkshpc.space.space import Space

random = np.random.default_rng(1)


def check(hamiltonian, t, count):
    """Ranks form as many groups as suit the count of orbitals."""
    layout, shape, block = hamiltonian.layout, hamiltonian.space.grid.shape, hamiltonian.layout.block
    orbitals = random.normal(size=(count, *shape)) + 1j * random.normal(size=(count, *shape))
    occupations, potential = 0.5 + random.random(count), random.normal(size=shape)
    rho, matrix = dense.density_matrix(orbitals, occupations), t + np.diag(potential.ravel())
    shared = Orbitals(hamiltonian, from_complex(orbitals[(slice(None), *block)]), occupations)

    motion = layout.gather(np.array(shared.motion(potential[block])))
    np.testing.assert_allclose(motion.reshape(3, -1), dense.motion(matrix, rho), atol=1e-8)
    kinetic = dense.kinetic(hamiltonian.space.grid.axes, hamiltonian.space.grid.kinetic)
    np.testing.assert_allclose(shared.kinetic_energy(), np.trace(kinetic @ rho).real)
    alone = current_of(hamiltonian.space, shared.ungrouped(), occupations)
    np.testing.assert_allclose(shared.current(), alone, atol=1e-11)
    exact, step = (
        orbitals.reshape(count, -1) @ expm(-0.02j * matrix),
        (potential[block], 0 * potential[block], 0.02),
    )
    after, motion = shared.stepped(*step, -potential[block])
    for moved in (after, shared.propagated(*step)):
        np.testing.assert_allclose(to_complex(layout.gather(moved.ungrouped())).reshape(count, -1), exact, atol=1e-11)
    expected = dense.motion(t - np.diag(potential.ravel()), dense.density_matrix(exact, occupations))
    np.testing.assert_allclose(layout.gather(np.array(motion)).reshape(3, -1), expected, atol=1e-8)

    after, motion = shared.turned(potential[block] / 3, potential[block])
    turned = orbitals * np.exp(1j * potential / 3)
    np.testing.assert_allclose(to_complex(layout.gather(after.ungrouped())), turned, atol=1e-14)
    expected = dense.motion(matrix, dense.density_matrix(turned, occupations))
    np.testing.assert_allclose(layout.gather(np.array(motion)).reshape(3, -1), expected, atol=1e-8)

    operator, matrix = BalanceOperator(shared), dense.force_balance(t, rho)
    np.testing.assert_allclose(layout.gather(operator(potential[block])).ravel(), matrix @ potential.ravel(), atol=1e-8)
    np.testing.assert_allclose(layout.gather(operator.diagonal).ravel(), matrix.diagonal(), atol=1e-9)
    before = hamiltonian.team.work.bytes
    operator(potential[block])
    sent = hamiltonian.team.sum(hamiltonian.team.work.bytes - before)
    assert (sent > 0) == (hamiltonian.team.size > 1)
    assert sent <= 2 * potential.nbytes * max(hamiltonian.team.size, len(shape)), "only v and K v move"


with Team() as team:
    for number, shape in enumerate([(2,), (7,), (2, 5), (5, 2), (2, 2, 3), (5, 4, 3), (3, 3, 3, 3)]):
        axes = tuple(0.3 * k + (0.5 + 0.1 * k) * np.arange(length) for k, length in enumerate(shape))
        grid, field = Grid(axes, ("sinc", "fd5")[number % 2]), random.normal(size=shape)
        hamiltonian, t = hamiltonian_on(team, grid), dense.kinetic(axes, grid.kinetic)
        layout, block = hamiltonian.layout, hamiltonian.layout.block
        shapes = random.normal(size=(2, field.size)) * (random.random((2, field.size)) < 0.6)
        strengths = np.array([[0.5, -0.2], [-0.2, -0.3]])
        pseudo = hamiltonian_on(team, grid, Projectors(csr_matrix(shapes), strengths))
        for count in (1, 2, 11, 12):
            check(hamiltonian, t, count)
            if len(shape) < 4:
                check(pseudo, t + grid.cell * shapes.T @ strengths @ shapes, count)

        assert layout.peak_index(field[block]) == np.unravel_index(field.argmax(), shape)
        if len(shape) == 4:
            reordered = layout.gather(Permutation(layout, (1, 2, 3, 0))(field[block]))
            np.testing.assert_array_equal(reordered, field.transpose(1, 2, 3, 0))

    # Many small projectors are held as a sparse matrix.
    grid, shapes = Grid((np.arange(10) / 2, np.arange(6) / 2)), np.kron(np.eye(20), random.normal(size=3))
    strengths = np.kron(np.eye(10), strengths)
    t = dense.kinetic(grid.axes, "sinc") + grid.cell * shapes.T @ strengths @ shapes
    for count in (1, 6):
        check(hamiltonian_on(team, grid, Projectors(csr_matrix(shapes), strengths)), t, count)

    for form, shape in product(("fd5", "fourier"), [(2,), (900,), (2, 5), (3, 19), (2, 2, 17), (9, 3, 17), (3, 9, 17)]):
        grid, field = (
            Grid(tuple(np.arange(size) / (2 + k) for k, size in enumerate(shape)), form),
            random.normal(size=shape),
        )
        layout = (hamiltonian := hamiltonian_on(team, grid)).layout
        with Team(MPI.COMM_SELF) as alone:
            serial = Stiffness(Space(alone, grid))(field)
        np.testing.assert_allclose(layout.gather(Stiffness(hamiltonian.space)(field[layout.block])), serial, atol=1e-11)

    for form in ("sinc", "fourier"):
        grid, (level, field) = (
            Grid(tuple(np.arange(size) / 2 for size in (31, 25, 24)), form),
            random.random((2, 31, 25, 24)),
        )
        layout = (hamiltonian := hamiltonian_on(team, grid)).layout
        assert suits_cycle(layout)
        operator = BalanceOperator(
            Orbitals(hamiltonian, from_complex(np.exp(1j * level)[layout.block][None]), np.ones(1))
        )
        for apply in (operator, hamiltonian.basis.kinetic, Stiffness(hamiltonian.space)):
            exact, rough = (apply(field[layout.block].astype(dtype)) for dtype in (float, np.float32))
            assert rough.dtype == np.float32 and abs(rough - exact).max() < 1e-5 * abs(exact).max()
        with Team(MPI.COMM_SELF) as alone:
            serial = Cycle(Space(alone, grid), level)(field)
        cycle, level, field = Cycle(hamiltonian.space, level[layout.block]), level[layout.block], field[layout.block]
        # On many ranks, sites are merged within each block, so the cycle differs a little. It stays symmetric.
        np.testing.assert_allclose(layout.gather(cycle(field)), serial, 1e-7 if team.size < 4 else 0.01)
        np.testing.assert_allclose(layout.dot(level, cycle(field)), layout.dot(field, cycle(level)))

    # Stencils never transpose, along whichever axes they are split, and however thin the blocks are.
    for shape, form in product([(6, 7, 9), (2, 3, 40), (30, 3, 2)], ("fd3", "fd13")):
        grid, fields = Grid(tuple(np.arange(size) / 2 for size in shape), form), random.normal(size=(3, *shape))
        for compact in (False, True):
            layout = (hamiltonian := hamiltonian_on(team, grid, compact=compact)).layout
            for pencil in layout.pencils.values():
                pencil.to_lines = None
            own, t = fields[(slice(None), *layout.block)], dense.kinetic(grid.axes, form)
            for found in (
                hamiltonian.basis.kinetic(own),
                hamiltonian.space.sum_along(hamiltonian.space.kinetic_matrices, own),
            ):
                np.testing.assert_allclose(layout.gather(found).reshape(3, -1), fields.reshape(3, -1) @ t, atol=1e-11)
            total = np.zeros(layout.local_shape)
            hamiltonian.basis.kinetic.hopping(own[1:], np.array([1.0, 2.0]))(own[0], total)
            exact = [1, 2] @ (fields[1:].reshape(2, -1) * ((fields[1:] * fields[0]).reshape(2, -1) @ t))
            np.testing.assert_allclose(layout.gather(total).ravel(), exact, atol=1e-10)
if MPI.COMM_WORLD.rank == 0:
    print("checked")
