"""A result's fields for other programs: XDMF for ParaView, Gaussian cubes, and CSV."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from ..errors import InputError
from ..lattice.potentials.atoms import Atom
from ..lattice.space.grid import AXIS_NAMES
from ..objects.result import Result
from ..parallel.backend import Array
from ..storage.hdf5 import open_file
from ..version import VERSION


def geometry_path(output: Path) -> Path:
    return output.with_name(output.stem + ".grid.h5")


def _three_axes(result: Result) -> list[Array]:
    return [*result.axes, *[np.zeros(1)] * (3 - len(result.axes))]


def write_geometry(result: Result, output: Path) -> None:
    with open_file(output, "w") as file:
        file.attrs.update(format="vkshpc-geometry", version=1)
        file["points"] = np.stack(np.meshgrid(*_three_axes(result), indexing="ij"), -1)


def write_xdmf(
    result: Result, source: Path, prefix: str, fields: Sequence[str], steps: Array, output: Path, geometry: Path
) -> None:
    """Points at the result's own datasets.

    XDMF's regular meshes run fastest in x, and the datasets run fastest in z. So the points'
    coordinates go in a file beside it, and the mesh is a curvilinear one.
    """
    data = os.path.relpath(source.resolve(), output.resolve().parent)
    if ":" in data + geometry.name:
        raise InputError(f"{source}: XDMF cannot refer to a file with a colon in its name")
    shape = tuple(map(len, _three_axes(result)))

    def item(parent: Element, dimensions: Sequence[int], text: str | None = None, **attributes: str) -> Element:
        element = SubElement(parent, "DataItem", attributes, Dimensions=" ".join(map(str, dimensions)))
        element.text = text
        return element

    root, time = Element("Xdmf", Version="2.0"), result.time
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="vkshpc", GridType="Collection", CollectionType="Temporal"
    )
    stored = {name: result.shape(name) for name in fields}
    for step in steps:
        grid = SubElement(series, "Grid", Name=f"step {step}", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time[step])))
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=" ".join(map(str, shape)))
        doubles = {"Format": "HDF", "NumberType": "Float", "Precision": "8"}
        item(SubElement(grid, "Geometry", GeometryType="XYZ"), (*shape, 3), f"{geometry.name}:/points", **doubles)
        for name, whole in stored.items():
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            if len(whole) == len(result.axes):
                item(attribute, shape, f"{data}:/{name}", **doubles)
                continue
            slab, rank = item(attribute, shape, ItemType="HyperSlab"), len(whole)
            selection = [step, *[0] * (rank - 1), *[1] * rank, 1, *whole[1:]]
            item(slab, (3, rank), " ".join(map(str, selection)), Format="XML", NumberType="Int")
            kind = {"Format": "HDF", "NumberType": "Char", "Precision": "1"} if name == "resolved" else doubles
            item(slab, whole, f"{data}:/{prefix}{name}", **kind)
    indent(root)
    ElementTree(root).write(output, encoding="utf-8", xml_declaration=True)


def write_cube(result: Result, name: str, step: int, output: Path) -> None:
    values = result.frame(name, step)
    with open(output, "w", encoding="ascii") as file:
        file.write(f"vkshpc {VERSION}: {name} at t = {result.time[step]:.12g}, in atomic units\n")
        file.write("OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        steps = np.diag([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in result.axes])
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


def write_csv(result: Result, fields: Sequence[str], steps: Array, output: Path) -> None:
    """One row for each time and point."""
    points, time = [axis.ravel() for axis in np.meshgrid(*result.axes, indexing="ij")], result.time
    with open(output, "wb") as file:
        file.write(",".join(["t", *AXIS_NAMES[: len(points)], *fields]).encode() + b"\n")
        for step in steps:
            columns = [
                np.full(len(points[0]), time[step]),
                *points,
                *(result.frame(name, step).ravel() for name in fields),
            ]
            np.savetxt(file, np.column_stack(columns), fmt="%.17g", delimiter=",")
