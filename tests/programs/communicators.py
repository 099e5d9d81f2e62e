"""The API on a communicator that leaves rank 0 out, from arrays, with sys.argv left alone."""

import sys

from mpi4py import MPI

import vkshpc
from support import blind, error_against, shaken

world = MPI.COMM_WORLD
comm = world.Split(0 if world.rank else MPI.UNDEFINED)
if world.rank:
    source = vkshpc.simulate(shaken(2, stop=0.05), comm=comm)
    result = vkshpc.invert(trace := blind(source), comm=comm)
    assert result.attributes["ranks"] == world.size - 1
    assert error_against(source, result) < 1e-5
    assert vkshpc.verify(trace, result, comm=comm).replay < 1e-8
    with vkshpc.Stream(source.axes, [2, 1], orbitals=source.read("initial/orbitals"), comm=comm) as stream:
        columns = (source.read(name) for name in ("time", "density", "density_dot", "density_ddot"))
        frames = [frame for row in zip(*columns, strict=True) for frame in stream.feed(*row)] + stream.finish()
    assert abs(frames[-1].v_ks - result.v_ks[-1])[result.density[-1] > 1e-3].max() < 1e-5

    from petsc4py import PETSc

    assert sys.argv[1:] == ["-ksp_type", "nonsense"] and "ksp_type" not in PETSc.Options()
    print("checked")
