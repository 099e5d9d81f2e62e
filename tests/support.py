"""Running the command, and the small models that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

import dense
import vkshpc

ROOT = Path(__file__).parents[1]
TIME_OUT = 400
PULSE = "0.3 * sin(pi * t / 14)^2 * sin(0.7 * t)"
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Tests run side by side: their ranks must not all sit on the first core, nor spin while they wait.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
}


def python_command(*words, ranks=None):
    return [*(["mpiexec", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, words)]


def python(*words, ranks=None, status=0, env=None, **keywords):
    done = subprocess.run(
        python_command(*words, ranks=ranks),
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIME_OUT,
        **keywords,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run(*words, **keywords):
    return python("-m", "vkshpc", *words, **keywords)


def program(name, *words, **keywords):
    return python("-m", "mpi4py", ROOT / "tests" / "programs" / name, *words, **keywords)


def box(*axes, kinetic="sinc"):
    """Axes as (from, to, points)."""
    keys = ("from", "to", "points")
    return {name: dict(zip(keys, axis, strict=True)) for name, axis in zip("xyz", axes, strict=False)} | {
        "kinetic": kinetic
    }


def shaken(dimension=1, stop=0.3, step=0.01, occupations=(2, 1), kinetic="sinc"):
    """Moving orbitals in a shaken, non-separable well, on axes that differ in length, spacing and origin."""
    axes = {1: [(-7, 7.5, 59)], 2: [(-6, 6.5, 29), (-5, 5.5, 24)], 3: [(-5, 5, 19), (-4.6, 4.8, 18), (-4, 4.2, 17)]}
    well = " + ".join(["0.45 * x^2 + 0.002 * x^4", "0.65 * y^2 + 0.05 * x * y", "0.8 * z^2"][:dimension])
    return {
        "grid": box(*axes[dimension], kinetic=kinetic),
        "time": {"stop": stop, "step": step},
        "potential": {"external": f"{well} + 0.2 * x * sin(2 * t) + 0.3 * t * exp(-r^2 / 3)"},
        "electrons": {"occupations": list(occupations), "phase": "0.3 * x"},
    }


def pulsed(dimension=1, stop=20, occupations=(2, 2), phase=0):
    """An anharmonic well in a pulse. `thinned` gives away its field, but not the screening of that at the centre."""
    well = [
        "0.2 * x^2 + 0.003 * x^4 + 0.4 * exp(-(x - 0.5)^2)",
        "0.2 * x^2 + 0.26 * y^2 + 0.4 * exp(-(x - 0.5)^2 - y^2)",
    ]
    return {
        "grid": box(*[[(-7.2, 7.2, 49)], [(-6.5, 6.5, 27), (-5.5, 5.5, 23)]][dimension - 1], kinetic="fd9"),
        "time": {"stop": stop, "step": 0.05},
        "potential": {"external": f"{well[dimension - 1]} + {PULSE} * x * (1 - 0.5 * exp(-r^2 / 8))"},
        "electrons": {"occupations": list(occupations), "phase": phase},
    }


def thinned(source, every, **changes):
    """Every so many frames of a `pulsed` model: the density alone, and v_ext without the screening."""
    frames, mesh = slice(None, None, every), np.meshgrid(*source.axes, indexing="ij")
    pulse = 0.3 * np.sin(np.pi * source.time / 14) ** 2 * np.sin(0.7 * source.time)
    screening = np.multiply.outer(pulse, 0.5 * mesh[0] * np.exp(-sum(x**2 for x in mesh) / 8))
    return blind(source, frames, False, False, v_ext=(source.read("v_ext") + screening)[frames], **changes)


def blind(source, frames=slice(None), derivatives=True, orbitals=True, density=None, guess=None, **changes):
    """A simulated trace without its answer, v_ext, and perhaps without more."""
    given = {"occupations": source.read("initial/occupations"), "kinetic": source.attributes["kinetic"]}
    if derivatives:
        given |= {name: source.read(name)[frames] for name in ("density_dot", "density_ddot")}
    if orbitals:
        given["orbitals"] = source.read("initial/orbitals") if guess is None else guess
    values = source.density[frames] if density is None else density
    return vkshpc.Trace(values, source.axes, source.time[frames], **given | changes)


def _shared(source, result):
    """The result's rows at the frames that it shares with its simulation, the true potential there, and the density."""
    own = np.isin(result.time, source.time)
    own[result.read("diagnostics/frame") < 0] = False
    shared, exact = np.isin(source.time, result.time[own]), source.read("v_ext")
    return own, exact[shared] if exact.ndim > len(source.axes) else exact, source.density[shared]


def error_against(source, result):
    """The potential's error at the frames that a result shares with the simulation it came from."""
    own, exact, density = _shared(source, result)
    return dense.potential_error(result.v_ks[own], exact, density)


def honesty_against(source, result):
    """How well a result's error bars describe its error at those frames."""
    own, exact, density = _shared(source, result)
    return dense.honesty(result.v_ks[own], result.v_ks_error[own], exact, density)


def six_digits(values):
    return np.array([float(f"{value:.5e}") for value in values.ravel()]).reshape(values.shape)


def edit(path, change):
    with h5py.File(path, "r+") as file:
        change(file)
    return path


def replace(file, name, values):
    del file[name]
    file[name] = values


def pair(spin="singlet", stop=0.5, step=0.05, points=41, **electrons):
    """Two soft-Coulomb electrons in a lopsided well, under a field that rises from zero."""
    return {
        "grid": box((-7, 7, points), kinetic="fd9"),
        "time": {"stop": stop, "step": step},
        "potential": {"external": "0.15 * x^2 - 1.5 / sqrt(1 + (x - 0.4)^2) + 0.3 * x * sin(t)^2"},
        "electrons": {"spin": spin, **electrons},
        "interaction": {"form": "soft-coulomb"},
    }


def hubbard(sites=2, count=2, strength=2, stop=2, step=0.05, hopping=1.3):
    return {
        "grid": {"sites": sites, "hopping": hopping},
        "time": {"stop": stop, "step": step},
        "potential": {"external": "0.3 * x + 0.8 * sin(t) * cos(2 * x)"},
        "electrons": {"count": count},
        "interaction": {"strength": strength},
    }
