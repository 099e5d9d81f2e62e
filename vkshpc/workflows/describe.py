"""Facts about the installation, and about a file."""

import json
import platform
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy
from threadpoolctl import threadpool_info

from ..analysis.summary import run_summary
from ..errors import naming
from ..kernels.library import build_name, slow_build
from ..parallel.backend import PETSc, SLEPc, mpi_version
from ..parallel.team import Team
from ..storage.checkpoints import RESTART
from ..storage.checksums import CHECKSUMS
from ..storage.folder import STATE, checkpoint_folder
from ..storage.hdf5 import attribute, dataset_names, opened, vector
from ..storage.schema import CHECKPOINT, TRACE, VERSIONS, channel_prefixes, check_format, read_grid
from ..version import VERSION


def versions() -> dict[str, str]:
    build = "MPI" if h5py.get_config().mpi else "serial"
    return {
        "vkshpc": VERSION,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "MPI": mpi_version(),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "HDF5": f"{h5py.version.hdf5_version}, h5py {h5py.__version__} ({build})",
    }


def installation(team: Team) -> dict[str, Any]:
    from ..readers.files.model import example_models

    libraries = {
        f"{library['internal_api']} {library['version']} ({library.get('architecture', 'generic')} kernels, "
        f"{library['num_threads']} thread{'s' * (library['num_threads'] > 1)})"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return versions() | {
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "BLAS": "; ".join(sorted(libraries)) or "not an optimised one: expect slow runs",
        "kernels": ": ".join(filter(None, [build_name(), slow_build()])),
        "MINRES-QLP": PETSc.Sys.getVersion() >= (3, 19, 0),
        "hypre": PETSc.Sys.hasExternalPackage("hypre"),
        "ranks": team.size,
        "example models": ", ".join(example_models()),
    }


def file_facts(path: Path) -> dict[str, Any]:
    """What a trace, result or checkpoint holds. An unfinished run is found by its output's name."""
    state = (path if path.is_dir() else checkpoint_folder(path)) / STATE
    if state.is_file() and not path.is_file():
        path = state
    with opened(path) as data, naming(path):
        kind = check_format(data, *VERSIONS)
        facts: dict[str, Any] = {"file": str(path)}
        shown = set(data.attrs) - {"start_warnings", "method_reasons", "parts", CHECKSUMS}
        for name in sorted(shown, key=lambda name: (name != "format", name)):
            value = attribute(data, name)
            facts[name] = json.loads(value) if name in ("settings", "versions", "warnings", "petsc_options") else value
        names = dataset_names(data)
        if kind == CHECKPOINT:
            reached = [data[name][0] for name in names if name.endswith("/times")]
            where = f" at t = {min(reached):g}" if reached else ""
            return facts | {"status": f"unfinished{where}; use --resume"}
        axes = read_grid(data).axes
        facts["grid"] = " x ".join(f"{len(axis)} on [{axis[0]:g}, {axis[-1]:g}]" for axis in axes)
        if kind == TRACE:
            time = vector(data, "time")
            facts["time"] = f"{len(time)} frames from {time[0]:g} to {time[-1]:g}"
        elif any(name.endswith("diagnostics/frame") for name in names):
            facts["run"] = [line for prefix in channel_prefixes(data) for line in run_summary(data, prefix)]
        facts["datasets"] = {name: data[name].shape for name in names if not name.startswith(RESTART)}
        return facts
