"""Distributed operators against dense matrices, also on grids that leave ranks empty."""

import numpy as np
from mpi4py import MPI

import dense
from vkshpc.lattice.densities import motion_of
from vkshpc.lattice.force_balance import ForceBalance
from vkshpc.lattice.grid import Grid
from vkshpc.lattice.lattice import Lattice
from vkshpc.lattice.orbitals import from_complex
from vkshpc.parallel.layout import Permutation
from vkshpc.parallel.team import Team

random = np.random.default_rng(1)
with Team() as team:
    for shape in [(2,), (7,), (2, 5), (5, 2), (2, 2, 3), (5, 4, 3), (3, 3, 3, 3)]:
        axes = tuple(0.3 * k + (0.5 + 0.1 * k) * np.arange(length) for k, length in enumerate(shape))
        lattice = Lattice(team, Grid(axes))
        layout, block = lattice.layout, lattice.layout.block
        orbitals = random.normal(size=(3, *shape)) + 1j * random.normal(size=(3, *shape))
        occupations, potential = np.array([2, 1, 0.5]), random.normal(size=shape)
        t, rho = dense.kinetic(axes), dense.density_matrix(orbitals, occupations)
        mine = from_complex(orbitals[(slice(None), *block)])

        free = layout.gather(motion_of(lattice, lattice.kinetic, mine, occupations).acceleration)
        np.testing.assert_allclose(free.ravel(), dense.motion(t, rho)[2], atol=1e-9)

        operator, matrix = ForceBalance(lattice, mine, occupations), dense.force_balance(t, rho)
        np.testing.assert_allclose(
            layout.gather(operator(potential[block])).ravel(), matrix @ potential.ravel(), atol=1e-8
        )
        np.testing.assert_allclose(layout.gather(operator.diagonal).ravel(), matrix.diagonal(), atol=1e-9)

        sent = []
        for count in (1, 3):
            operator = ForceBalance(lattice, mine[:count], occupations[:count])
            operator(potential[block])
            before = team.work.bytes
            operator(potential[block])
            sent.append(team.sum(team.work.bytes - before))
        assert sent[0] == sent[1] and (sent[0] > 0) == (team.size > 1)

        assert layout.peak_index(potential[block]) == np.unravel_index(potential.argmax(), shape)
        if len(shape) == 4:
            reordered = layout.gather(Permutation(layout, (1, 2, 3, 0))(potential[block]))
            np.testing.assert_array_equal(reordered, potential.transpose(1, 2, 3, 0))
if MPI.COMM_WORLD.rank == 0:
    print("checked")
