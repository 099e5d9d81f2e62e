"""The sparse stand-in for -K on which algebraic multigrid works."""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ...parallel.backend import Array, PETSc, logged
from ...space.space import Space

BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 6, "strong_threshold": 0.25}
# One sweep each way keeps the cycle symmetric, at half the cost of the default and as few iterations.
BOOMERAMG |= {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi", "no_CF": True}
DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    "hypre": {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG.items()},
    # GAMG's own Chebyshev smoother rests on an eigenvalue estimate, and can turn indefinite here.
    "gamg": {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"},
}


def multigrid_type() -> str:
    return "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


@logged("VksAssemble")
def weighted_laplacian(space: Space, density: Array) -> Any:
    """-div(n grad) on nearest neighbours, with the geometric mean of n on each face, as an AIJ matrix.

    A small shift lifts the constant mode.
    """
    layout, grid = space.layout, space.grid
    root, indices = np.sqrt(density), list(layout.indices())
    diagonal = 0.01 * density / max(np.ptp(axis) for axis in grid.axes) ** 2
    columns, values = [layout.numbering(indices)], [diagonal]
    for axis, (length, spacing) in enumerate(zip(grid.shape, grid.spacings, strict=True)):
        for offset in (-1, 1):
            beside = space.along(axis, space.neighbours(axis, [1], offset), root)
            diagonal += root * beside / spacing**2
            values.append(-root * beside / spacing**2)
            columns.append(layout.numbering([*indices[:axis], (indices[axis] + offset) % length, *indices[axis + 1 :]]))
    starts = np.arange(layout.local_size + 1) * len(values)
    rows = csr_matrix((np.stack(values, -1).ravel(), np.stack(columns, -1).ravel(), starts), layout.sizes())
    rows.eliminate_zeros()
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((layout.sizes(), layout.sizes()), csr=csr, comm=space.team.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix
