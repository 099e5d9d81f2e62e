"""The commands and their options."""

from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.gauge import GAUGES
from ..analysis.spectrum import PAPER_CUT
from ..crystals.crystal import SMEARINGS
from ..inversion.settings import METHOD_NAMES, SCHEMES, SOLVERS, Settings
from ..pictures.style import KINDS
from ..potentials.interaction import FORMS
from ..readers.files.snapshot import AXIS_PLACES
from ..readers.files.unit_names import LENGTHS, TIMES, VALUES
from ..space.grid import KINETIC_FORMS
from ..storage.schema import SPINS
from ..version import VERSION
from ..workflows.output import Destination
from .arguments import Parser, finite, names, numbers, occupations, points, ranges

OVERVIEW = """\
examples:
  vkshpc simulate trap -o trace.h5
  mpiexec -n 2 vkshpc invert trace.h5 -o result.h5
  vkshpc verify trace.h5 result.h5

PETSc options, such as -ksp_monitor, -pc_type or -log_view, pass through.
exit status: 0 done, 1 a write or a solver failed, 2 bad input, 3 density not followed, 75 stopped at a checkpoint"""


def _add(parser: Parser, usage: str, kind: Any, help: str | None = None, **more: Any) -> None:
    """`usage` has the flags, and then any name for the value. `kind` is bool for a switch, a type, or the choices."""
    first, *words = usage.split()
    if words and not words[-1].startswith("-"):
        more["metavar"] = words.pop()
    more |= {"action": "store_true"} if kind is bool else {"type" if callable(kind) else "choices": kind}
    parser.add_argument(first, *words, help=help, **more)


def _output(add: Any, what: str, required: bool = True) -> None:
    add("-o --output FILE", Path, what, required=required)
    add("--overwrite", bool, "replace an existing output")


def _long_run(add: Any) -> None:
    add("--stop T", finite, "the last time")
    add("--resume", bool, "continue from a checkpoint or an earlier --stop, if there is one")
    add("--checkpoint-every STEPS", int, "checkpoint after this many steps")
    minutes = Destination.checkpoint_minutes
    add("--checkpoint-minutes M", finite, f"and this often (default {minutes:g})", default=minutes)
    add("--max-minutes M", finite, "checkpoint and stop after this wall time, as on SIGTERM or SIGUSR1")


def _physics(add: Any, external: str) -> None:
    add("--v-ext V", str, f"the external potential in Hartree: {external}")
    add("--interaction", FORMS, "the electrons' interaction; with v_ext it gives v_xc")
    add("--softening A", finite, "a in 1/sqrt(r^2 + a^2), 1/(r + a) or exp(-r/a), in bohr (default 1)")
    add("--interaction-table FILE", Path, "or its values: two columns, r and w(r)")
    add("--open-boundaries", bool, "no periodic images in v_hartree, even on a fourier grid")
    add("--strength S", finite, "a factor on the interaction, and so U if it is on-site (default 1)")


def _simulate(add: Any) -> None:
    add("model", Path, "a TOML file, or the name of a built-in example")
    _output(add, "the trace to write")
    _long_run(add)


def _invert(add: Any) -> None:
    add("trace", Path, "one trace, or a batch of them", nargs="+")
    _output(add, "the result to write; for a batch, the folder of its results", required=False)
    add("--static", bool, "invert each frame on its own, as the density of a ground state")
    add("--gauge", GAUGES, "v_xc has a mean of zero (default on a grid), or vanishes far away", default="auto")
    add("--start T", finite, "start at the first frame from this time on")
    _long_run(add)
    _physics(add, "a formula in x, y, z, r, t that replaces the trace's")
    add("--currents", bool, "store the Kohn-Sham current; the default if the electrons interact")
    add("--adiabatic", bool, "also store v_xc_adiabatic; for two electrons in 1D or on a chain")
    add("--parts", bool, "also store the kinetic and interaction parts of v_c; for simulated traces")
    add("--store-every K", int, "store only every K-th frame; `verify` is then less accurate")
    add("--fields NAME[,NAME...]", names, "store only these beside v_ks, v_ks_error, resolved and density")
    add("--error-bars", ("on", "off"), "estimate v_ks_error, in half as much time again", default="on")
    add("--method", METHOD_NAMES, "force one (default: what suits the data)", default=Settings.method)
    add("--scheme", SCHEMES, "paper is the same as --method paper", default=Settings.scheme)
    add("--solver", SOLVERS, "how K is inverted (default: the fastest)", default=Settings.solver)
    add(
        "--tolerance",
        finite,
        f"the residual to which the force balance is solved (default {Settings.tolerance:g})",
        default=Settings.tolerance,
    )
    add("--max-change V", finite, "paper scheme: the limit on v's change in a step (default 1)")
    add("--dry-run", bool, "print the process grid, time, memory and output size, and stop")


def _verify(add: Any) -> None:
    add("trace", Path)
    add("result", Path)
    add("--limit E", finite, "exit with 3 if the density error is larger (default: well above what the run recorded)")
    add("--json", bool, "print JSON")


def _xc(add: Any, picture: str) -> None:
    add("--xc NAME", str, "lda, exact-exchange, an LDA or GGA of libxc such as pbe, or FILE.py:FUNCTION", required=True)
    add("--json", bool, "print JSON, with all digits")
    add("--plot FILE", Path, f"draw {picture}, as .png, .pdf or .svg")


def _functional(add: Any, picture: str) -> None:
    _xc(add, picture)
    add("--time T[,T...]", numbers, "for the plot (default: the first, middle and last frame)")
    add("--along AXIS", str, "the plot's line through the heaviest atom or densest point")


def _compare(add: Any) -> None:
    add("result", Path)
    _functional(add, "both potentials, with the error band")
    add("--overwrite", bool, "replace an existing plot")


def _propagate(add: Any) -> None:
    add("source", Path, "a result, a model's TOML file, or the name of a built-in example")
    _output(add, "the trace to write")
    _functional(add, "the density and the dipole beside the exact ones")
    add("--dt", finite, "the time between frames (default: the source's frames)")
    add("--step DT", finite, "a fixed time step (default: it adapts to the potential)")
    _long_run(add)


def _references(add: Any) -> None:
    add("cases CASE", str, "only these (default: all)", nargs="*")
    add("-o --output FOLDER", Path, "what it holds already is kept, or resumed", required=True)
    add("--quick", bool, "only the cases that take seconds each")
    add("--set FILE", Path, "your own models, laid out as in examples/references/set.toml")
    add("--max-minutes M", finite, "checkpoint and stop after this wall time, as on SIGTERM or SIGUSR1")


def _score(add: Any) -> None:
    add("folder", Path, "that of `vkshpc references`")
    _xc(add, "the table")
    add("--overwrite", bool, "replace an existing plot")


def _spectrum(add: Any) -> None:
    add("result", Path)
    add("--time T[,T...]", numbers, "default: nine times over the run")
    add("--count", int, "the number of eigenvalues nearest zero (default 6)", default=6)
    add("--cut", finite, "leave out sites with |K_mm| below this fraction of its peak", default=PAPER_CUT)
    add("--spin", SPINS)
    add("--json", bool, "print JSON: an object for one time, and a list for several")
    _output(add, "store the modes as fields in this HDF5 file", required=False)


def _import(add: Any) -> None:
    add(
        "files FILE",
        str,
        "files, a quoted pattern or a folder: cube, XSF, CHGCAR, npy, npz or text tables; "
        "or pw.x's save folder, or one TREXIO or Molden file",
        nargs="+",
    )
    _output(add, "the trace to write")
    add("--dt", finite, "the time between frames")
    add("--step-dt DT", finite, "or the time for each count of the number in the files' names")
    add("--times FILE", Path, "or a file with the time of each frame")
    add("--start-time T", finite, "the time at frame, or count, 0; it shifts a file's own times")
    add("--time-unit", list(TIMES), "of the files and these options (default: the file's own, or au)")
    add(
        "--length-unit",
        list(LENGTHS),
        "of the files, --spacing, --origin and --crop (default: the file's own, or bohr)",
    )
    add("--values", VALUES, "electrons per length^D, or site occupations (default: the file's own)")
    add("--spacing DX[,DY,DZ]", numbers, "for files without coordinates")
    add("--origin X[,Y,Z]", numbers, "the first grid point (default: the file's, or a centred grid)")
    add("--dimension", int, "of the grid, where one frame could be taken for several", choices=(1, 2, 3))
    add("--transpose", bool, "a table's columns, or an array's last axis, are the frames")
    add("--axis", AXIS_PLACES, "where a table of frames has its coordinates, if that is not found")
    add("--column NAME", str, "the density's column, by name or by number from 1, or its array in an .npz")
    add("--crop LOW:HIGH[,...]", ranges, "keep this range of each axis")
    add("--cutoff E", str, "the orbitals' plane-wave cutoff, as 25Ry, 340eV or none (default: from the spectrum)")
    add("--kpoints A,B,C", numbers, "a crystal's mesh of k-points, as in pw.x's K_POINTS automatic")
    add("--kshift A,B,C", numbers, "1 where that mesh is shifted by half a step (default 0,0,0)")
    add("--smearing E", str, "the width of a metal's occupations, with its unit, as 0.02Ry")
    add("--smearing-kind", SMEARINGS, "their form (default fermi-dirac)")
    add("--error FILE", Path, "the density's standard error at each point, in the density's own format and units")
    add("--down-error FILE", Path, "that of the spin-down density, if it differs")
    add("--basis NAME", str, "the source's Gaussian basis, by name or as a file, to correct for its error", nargs="+")
    add("--kinetic", KINETIC_FORMS, "the source's kinetic energy (default sinc); a wrong one changes the answer")
    add("--occupations F[,F...]", occupations, "one an orbital, as 2,2,1 or 5*2 (default: closed shells)")
    add("--down FILE", str, "the spin-down density; the other files are then spin up", nargs="+")
    add("--spin-density FILE", str, "spin up less spin down; the other files are then their sum", nargs="+")
    add("--down-occupations F[,F...]", occupations)
    add("--hopping J", finite, "the values are site occupations of a Hubbard chain with this hopping")
    add("--hard-walls", bool, "the edges of the box are real, as for an open chain, and no crop")
    add("--renormalise", bool, "scale each frame to the electron count, however far off it is")
    add("--relative-noise S", finite, "the density's standard deviation, over its local value")
    add("--absolute-noise S", finite, "and over its peak (default for both: as found in the data)")
    add("--shots S", finite, "each frame is a histogram of this many electron positions")
    add("--absorber W", str, "the source's Hamiltonian had a term -i W: a formula, or a file on the grid")
    add("--ionisation-energy E", finite, "in Hartree, for a TREXIO or Molden file: it fixes the constant of v_xc")
    add("--atoms FILE", Path, "an XYZ or cube file (default: the atoms in the density's file)")
    add(
        "--pseudo FILE",
        str,
        "build v_ext and the projectors: UPF files, CP2K's GTH parameters (FILE or FILE:NAME), or a set of PySCF",
        nargs="+",
    )
    _physics(add, "a formula in x, y, z, r, t (atomic units), or files on the density's grid; it adds to the ions'")


def _selection(add: Any, fields: str, times: str) -> None:
    add(
        "--field NAME[,NAME...]",
        names,
        f"v_ks, v_ks_error, v_xc, v_x, v_c, v_xc_adiabatic, v_hartree, v_ext, density, ... (default: {fields})",
    )
    add("--time T[,T...]", numbers, f"default: {times}")
    add("--spin", SPINS)


def _export(add: Any) -> None:
    add("result", Path)
    _output(add, "ends in .xdmf, .cube, .xsf or .csv, or with --at in .npy")
    add("--at POINTS.npy", Path, "give one field at these points, shaped (P, D) in bohr, as an array (frames, P)")
    _selection(add, "all, or v_ks for cubes", "every frame")


def _plot(add: Any) -> None:
    add("result", Path, nargs="?")
    _output(add, "a .png, .pdf or .svg; a .gif for an animation; a folder for --kind paper")
    add("--kind", KINDS, "default: lines in 1D, and slices in 2D and 3D", default="auto")
    times = "three frames whose densities differ most. A map or an animation spans the times given"
    _selection(add, "density, v_ks and v_xc; `current` can be drawn too", times)
    add("--own FILE", Path, "your .npy arrays, to draw beside v_xc or the last field", nargs="+")
    add("--limits LOW:HIGH[,...]", ranges, "of each axis shown (default: where the electrons are)")
    add("--value-range LOW:HIGH", ranges, "the range of the last field's axis or colours")
    add("--log", bool, "logarithmic scales for densities, currents and changes", default=None)
    add("--change", bool, "show each field's change since the first frame")
    add("--along AXES", str, "the line or plane through the heaviest atom or densest point: x, or yz, for instance")
    add(
        "--through X,Y,Z[:...]",
        points,
        "or a path through these points in bohr; with --kind slices, a plane through three",
    )
    add("--xc NAME", str, "with --kind bands: the functional beside the exact bands (default lda)")


def _info(add: Any) -> None:
    add("file", Path, "a trace, result or checkpoint; without one, the installation", nargs="?")
    add("--json", bool, "print JSON")


COMMANDS = {
    "simulate": (_simulate, "solve a model exactly and write its density trace", "helium -o trace.h5 --stop 1"),
    "invert": (_invert, "find the Kohn-Sham potential of a trace", "trace.h5 -o result.h5 --resume"),
    "verify": (_verify, "replay a result with another propagator, and report the density error", "trace.h5 result.h5"),
    "compare": (
        _compare,
        "set a functional on a result's density beside its v_xc",
        "result.h5 --xc lda --plot lda.png",
    ),
    "propagate": (
        _propagate,
        "run self-consistently under a functional",
        "result.h5 --xc lda -o lda.h5 --plot lda.png",
    ),
    "references": (_references, "compute the set of exact potentials of atoms and molecules", "--quick -o references"),
    "score": (_score, "a functional's errors on that set", "references --xc pbe --plot pbe.png"),
    "spectrum": (_spectrum, "the spectrum of K: how well the density determines the potential", "result.h5 --time 0"),
    "import": (
        _import,
        "make a trace from another program's files",
        "'td.*/density.cube' -o trace.h5 --step-dt 0.02 --kinetic fd9",
    ),
    "export": (_export, "write a result as XDMF, cube, XSF or CSV files", "result.h5 -o result.xdmf"),
    "plot": (_plot, "draw a result or a trace", "result.h5 -o v_xc.png --field v_xc --time 0,0.5"),
    "info": (_info, "describe a file, or the installation", "result.h5"),
}


def parsers() -> tuple[Parser, dict[str, Parser]]:
    top = Parser(prog="vkshpc", description="The Kohn-Sham potential of a time-dependent density.", epilog=OVERVIEW)
    top.add_argument("--version", action="version", version=f"vkshpc {VERSION}")
    group: Any = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, (declare, summary, example) in COMMANDS.items():
        commands[name] = group.add_parser(
            name, help=summary, description=summary, epilog=f"example:\n  vkshpc {name} {example}"
        )
        declare(add := partial(_add, commands[name]))
        add("-q --quiet", bool, "print warnings and errors only")
    return top, commands
