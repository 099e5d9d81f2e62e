"""XSF files, which XCrySDen and VESTA read. Lengths are in Angstrom, and x runs fastest."""

from pathlib import Path

import numpy as np

from ..datasets.result import Result
from ..readers.files.unit_names import ANGSTROM


def write_xsf(result: Result, name: str, step: int, output: Path) -> None:
    """A periodic grid has its first planes again as its last. The values stay in atomic units."""
    grid, unit = result._grid, "bohr^-3" if name == "density" else "Hartree"
    values = np.pad(result.frame(name, step), (0, int(grid.periodic)), "wrap")
    atoms = [f"{atom.number} {' '.join(f'{x / ANGSTROM:.10f}' for x in atom.position)}\n" for atom in result._atoms]
    with open(output, "w", encoding="ascii") as file:
        if grid.periodic:
            np.savetxt(file, grid.lattice / ANGSTROM, "%.10f", header="CRYSTAL\nPRIMVEC", comments="")
        file.writelines([f"PRIMCOORD\n{len(atoms)} 1\n" if grid.periodic else "ATOMS\n", *atoms] * bool(atoms))
        file.write(f"BEGIN_BLOCK_DATAGRID_3D\n{name}: coords = Angstrom, function = {unit}\nBEGIN_DATAGRID_3D_{name}\n")
        spans = np.vstack([grid.origin, grid.steps * (np.array(values.shape)[:, None] - 1)])
        np.savetxt(file, spans / ANGSTROM, "%.10f", header=" ".join(map(str, values.shape)), comments="")
        np.savetxt(file, values.T.reshape(-1, values.shape[0]), "%.11e")
        file.write("END_DATAGRID_3D\nEND_BLOCK_DATAGRID_3D\n")
