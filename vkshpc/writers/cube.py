"""Gaussian cube files."""

from pathlib import Path

from ..datasets.result import Result
from ..potentials.atoms import Atom
from ..version import VERSION


def write_cube(result: Result, name: str, step: int, output: Path) -> None:
    values = result.frame(name, step)
    with open(output, "w", encoding="ascii") as file:
        file.write(f"vkshpc {VERSION}: {name} at t = {result.time[step]:.12g}, in atomic units\n")
        file.write("OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        steps = result._grid.steps / result._grid.unit_length
        # Many readers need an atom, so without any a dummy one stands at the origin.
        atoms = result._atoms or [Atom(0)]
        for count, vector in [
            (len(atoms), [axis[0] for axis in result.axes]),
            *zip(values.shape, steps, strict=True),
            *((atom.number, [atom.charge or atom.number, *atom.position]) for atom in atoms),
        ]:
            file.write(f"{count:5d}" + "".join(f" {value:15.10f}" for value in vector) + "\n")
        length = values.shape[2]
        line = "".join(" %19.11E" + "\n" * (k % 6 == 5 or k == length - 1) for k in range(length))
        file.writelines(line % tuple(row) for row in values.reshape(-1, length))
