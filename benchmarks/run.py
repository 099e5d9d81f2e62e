"""Run the benchmarks, and print ratios measured within this run. Leave the machine otherwise idle."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

import accuracy
import basis
import constants
import crystals
import dynamics
import files
import frames
import molecules
import peers
import scaling
import solvers
import speed
import trust
import workbench

GROUPS = (
    (speed.floor, peers.fortran, peers.gpaw, peers.large, peers.idea, basis.ground),
    (solvers.kernel, solvers.iterations, solvers.preconditioners),
    (scaling.ranks, scaling.helium, scaling.memory, scaling.growth, scaling.traffic),
    (dynamics.hard, dynamics.formula, accuracy.noise, accuracy.schemes, trust.bars, trust.static, basis.pyscf),
    (molecules.exact_atoms, molecules.stretched, molecules.driven, molecules.wave_function_ranks),
    (crystals.lattices, crystals.unknown_potential, crystals.crystal_ranks),
    (basis.codes, frames.frames, frames.water, files.size, workbench.functionals, constants.constants),
)
SECTIONS = {function.__name__: function for group in GROUPS for function in group}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--fortran", type=Path, help="your own build of the authors' tddftinversion program")
    parser.add_argument("--fortran-dented", type=Path, help="the same, with -0.5 exp(-r^2 / 3) added in 3D")
    parser.add_argument("--steps", type=int, default=100, help="frames in the two-rank comparison")
    parser.add_argument("--within", default="", help="a folder of vkshpc/inversion, for its constants alone")
    parser.add_argument("--folder", type=Path, help="keep the traces here, and reuse them")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        options.folder = (options.folder or Path(scratch)).resolve()
        options.folder.mkdir(parents=True, exist_ok=True)
        for name in options.sections or SECTIONS:
            print(f"## {name}\n", flush=True)
            SECTIONS[name](options)
