"""Write a result's fields in another program's format."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from ..datasets.result import Result
from ..errors import InputError
from ..storage.outputs import check_output, replacing
from ..storage.schema import RESULT_FIELDS
from ..writers.csv import write_csv
from ..writers.cube import write_cube
from ..writers.xdmf import geometry_path, write_geometry, write_xdmf
from ..writers.xsf import write_xsf
from .plotting import open_stored, read_array

# The formats that take a file for each field and time.
VOLUMES = {".cube": write_cube, ".xsf": write_xsf}


def export_at(
    places: Path,
    source: Path,
    output: Path,
    fields: Sequence[str] | None,
    times: Sequence[float] | None,
    spin: str | None,
    overwrite: bool,
) -> list[Path]:
    """One field at the points of a NumPy file."""
    if output.suffix.lower() != ".npy" or len(fields or ()) > 1:
        raise InputError("--at: writes one --field, to a file whose name ends in .npy")
    check_output(output, overwrite, source, places)
    stored, (name,) = open_stored(source), fields or ["v_ks"]
    values = (stored.spin(spin) if spin else stored).at(name, read_array(places, "--at"), times)
    with replacing(output, overwrite) as partial:
        np.save(partial, values)
    return [output]


def export(
    source: Path,
    output: Path,
    fields: Sequence[str] | None,
    times: Sequence[float] | None,
    spin: str | None,
    overwrite: bool,
) -> list[Path]:
    """The output's suffix picks the format. Returns the files written."""
    result, suffix = Result(source), output.suffix.lower()
    result = result.spin(spin) if spin else result
    steps = result.frames if times is None else np.array([result.index(time) for time in times])
    fields = fields or ([name for name in RESULT_FIELDS if name in result] if suffix not in VOLUMES else ["v_ks"])
    for name in fields:
        if result.frame(name, 0).shape != tuple(map(len, result.axes)):
            raise InputError(f"{source}: '{name}' is not a scalar field; choose from {', '.join(RESULT_FIELDS)}")
    if suffix in VOLUMES:
        if len(result.axes) != 3:
            raise InputError(f"{source}: is {len(result.axes)}D, and a {suffix[1:]} file needs 3D; use .csv")
        parts = [f".{name}" * (len(fields) > 1) for name in fields]
        numbers = [f".{k:05d}" * (len(steps) > 1) for k in range(len(steps))]
        names = (output.with_name(f"{output.stem}{part}{number}{suffix}") for part, number in product(parts, numbers))
        cubes = dict(zip(names, product(fields, steps), strict=True))
        paths = list(cubes)
    elif suffix in (".csv", ".xdmf", ".xmf"):
        if suffix != ".csv" and "hopping" in result.attributes:
            raise InputError(f"{source}: XDMF would show the density of a Hubbard chain per bohr; use .csv")
        paths = [output] if suffix == ".csv" else [output, geometry_path(output)]
    else:
        raise InputError(
            f"{output}: unknown format '{suffix}'; end the name in .xdmf, .cube, .xsf or .csv, or give --at"
        )
    for path in paths:
        check_output(path, overwrite, source)
    for path in paths if suffix in VOLUMES else [output]:
        with replacing(path, overwrite) as partial:
            if suffix in VOLUMES:
                VOLUMES[suffix](result, *cubes[path], partial)
            elif suffix == ".csv":
                write_csv(result, fields, steps, partial)
            else:
                write_xdmf(result, source, f"{spin}/" if spin else "", fields, steps, partial, paths[1])
                with replacing(paths[1], overwrite) as points:
                    write_geometry(result, points)
    return paths
