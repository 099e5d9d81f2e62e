"""XDMF, which ParaView reads."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from ..datasets.result import Result
from ..errors import InputError
from ..parallel.backend import Array
from ..storage.hdf5 import open_file


def geometry_path(output: Path) -> Path:
    return output.with_name(output.stem + ".grid.h5")


def _three_sizes(result: Result) -> tuple[int, ...]:
    return (*map(len, result.axes), 1, 1)[:3]


def write_geometry(result: Result, output: Path) -> None:
    with open_file(output, "w") as file:
        file.attrs.update(format="vkshpc-geometry", version=1)
        file["points"] = np.pad(
            result.points.reshape(*_three_sizes(result), -1), [*[(0, 0)] * 3, (0, 3 - len(result.axes))]
        )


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
    shape = _three_sizes(result)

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
            kind = kind | {"Precision": "4"} if result.frame(name, 0).dtype == np.float32 else kind
            item(slab, whole, f"{data}:/{prefix}{name}", **kind)
    indent(root)
    ElementTree(root).write(output, encoding="utf-8", xml_declaration=True)
