"""What is done with the result of a crystal: `verify`, `compare`, and its bands."""

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from ..analysis.crystal import OpenCrystal
from ..analysis.crystal_figures import CHECK, misfit_text
from ..crystals.bands import Filling
from ..crystals.gaps import full_bands, standard_path
from ..errors import InputError, naming
from ..functionals.choice import GASES
from ..functionals.exchange import EXACT_EXCHANGE
from ..functionals.libxc import Pointwise
from ..functionals.own import OwnFunctional, own_functional
from ..functionals.protocol import Electrons, Instant
from ..hamiltonian.eigenstates import Eigenproblem
from ..inversion.scales import NEGLIGIBLE, TIGHT
from ..parallel.backend import Array
from ..parallel.shell import Linear
from ..parallel.team import Team
from ..pictures.bands import BandStructure
from ..potentials.interaction import Interaction
from ..space.waves import Waves
from ..storage.block_reader import Reader
from ..storage.crystals import finite
from ..storage.hdf5 import Origin, attribute, vector
from ..storage.schema import RESULT, TRACE, check_format
from .compare import Comparison, comparison_figures
from .progress import say
from .verify import NOISE_MARGIN, SINGLE_ROUND_OFF, Verification

# A crystal's density may always be missed by this, for each electron.
LEAST_MISS = 1e-4
# A path is drawn with about so many k-points, and with so many empty bands.
PATH_POINTS, EMPTY_BANDS = 100, 4


def _opened(team: Team, origin: Origin, kind: str) -> OpenCrystal:
    reader = team.cleanup.enter_context(Reader(team, origin))
    with naming(reader.name):
        check_format(reader.data, kind)
    return OpenCrystal(reader)


def _ground_density(trace: OpenCrystal, channel: int, potential: Array) -> Array:
    """From the eigensolver that searches on until no level is left out, which the fit does not use."""
    bands, filling = trace.bands, trace.filling(channel)
    rough, found = filling.ground(potential, np.sqrt(TIGHT)), []
    with bands.together():
        for k, block in zip(filling.own, rough.blocks, strict=True):
            count = max(
                np.flatnonzero(abs(rough.occupations[k]) > NEGLIGIBLE**1.5)[-1:].sum() + 1, len(filling.occupations)
            )
            problem = Eigenproblem(block.hamiltonian, potential, density=rough.density)
            energies, states = problem.lowest(count, block.basis.to_points(block.rows), TIGHT)
            found.append(block._replace(energies=energies, rows=block.basis.from_points(states)))
    occupations, _ = filling.shares(bands.gathered([each.energies for each in found]))
    parts = (each.density(filling.weights[k] * occupations[k]) for k, each in zip(filling.own, found, strict=True))
    return trace.stars.symmetrised(trace.team.sum(sum(parts, np.zeros(potential.shape))))


def verify_crystal(team: Team, trace_origin: Origin, result_origin: Origin, limit: float | None = None) -> Verification:
    """The ground state of the result's potential, under the trace's Hamiltonian."""
    run, trace, failures = _opened(team, result_origin, RESULT), _opened(team, trace_origin, TRACE), []
    if not run.grid.matches(trace.grid) or run.prefixes != trace.prefixes:
        raise InputError(f"{run.name}: its grid or its spin channels are not those of {trace.name}")
    if team.agreed(trace.checksum) != attribute(run.data, "input_checksum"):
        failures.append("it is the result of another trace")
    potentials, electrons = run.fields("v_ks"), trace.densities.sum()
    densities = np.array([_ground_density(trace, *each) for each in enumerate(potentials)])
    error = abs(densities - trace.densities).sum() / electrons
    stated, limit = limit, limit or float(max(LEAST_MISS, NOISE_MARGIN * trace.scatters.sum() / electrons))
    if not error <= limit:
        failures.append(f"the density is off by {error:.1e}, against a limit of {limit:.1e}. {CHECK}")
    else:
        failures += filter(None, (misfit_text(run.data, prefix) for prefix in run.prefixes if stated is None))
    if f"{run.prefixes[0]}v_xc" in run.data:
        known = finite(run.data, "v_ext", *run.grid.shape)
        known = known + (run.fields("v_hartree") if f"{run.prefixes[0]}v_hartree" in run.data else 0)
        if abs(potentials - known - run.fields("v_xc")).max() > SINGLE_ROUND_OFF * (1 + abs(potentials).max()):
            failures.append("v_xc is not v_ks - v_ext - v_hartree")
    overlap = float(abs(densities.sum() / electrons - 1))
    return Verification(vector(trace.data, "time"), np.array([error]), overlap, None, limit, tuple(failures), 1)


class _InCell(Electrons):
    @cached_property
    def hartree(self) -> Linear:  # type: ignore[override]
        grid = self.space.grid
        return lambda electrons: Waves(grid).hartree(electrons / grid.cell)


def _no_orbitals() -> NoReturn:
    raise InputError("--xc: a functional gets no orbitals of a crystal, whose result does not hold them")


def _functional(run: OpenCrystal, xc: str | OwnFunctional) -> tuple[str, Array]:
    """Its name, and its potential for each channel."""
    if f"{run.prefixes[0]}v_xc" not in run.data:
        raise InputError(
            f"{run.name}: has no v_xc; import the density with --pseudo, or with v_ext and the interaction"
        )
    if run.crystal.core is not None:
        say(run.team, "the functional is given the core correction's density too, whose effect v_xc includes")
    spins, channels = run.spin_densities(run.densities), len(run.prefixes)
    densities = spins if channels == 2 else spins.sum(0)[None]
    if callable(xc):
        names, name = tuple(each[:-1] for each in run.prefixes if each), getattr(xc, "__name__", type(xc).__name__)
        electrons = _InCell(run.bands.empty(np.zeros(3)).hamiltonian, Interaction("coulomb"), run.occupations, names)
        instant = Instant(
            0.0, densities * run.grid.cell, _no_orbitals, lambda: np.zeros((channels, 3, *run.grid.shape))
        )
        return name, own_functional(electrons, xc, name)(instant)
    if not isinstance(xc, str) or (name := xc.strip().lower()) == EXACT_EXCHANGE:
        raise InputError(f"--xc: a crystal takes an LDA, a GGA or a callable, not {xc!r}")
    code = GASES[3][1] if name == "lda" else name
    local, fluxes = Pointwise(code, 3, ("lda",))(
        np.array([[each.clip(0), *run.waves.gradient(each)] for each in densities])
    )
    return name if code == name else f"{name} ({code})", local - [*map(run.waves.divergence, fluxes.swapaxes(0, 1))]


def compare_crystal(
    team: Team, origin: Origin, xc: str | OwnFunctional, whole: bool = True, times: Sequence[float] | None = None
) -> Comparison:
    run = _opened(team, origin, RESULT)
    (name, v_xc), resolved = _functional(run, xc), np.array([run.data[f"{each}resolved"][0] for each in run.prefixes])
    bars = run.fields("v_ks_error") if f"{run.prefixes[0]}v_ks_error" in run.data else np.nan * resolved
    given = v_xc - run.fields("v_xc"), run.densities, run.densities, resolved, bars
    figures, offsets = comparison_figures(run.bands.solo, *(each.reshape(len(each), -1) for each in given))
    shifted = v_xc - offsets[:, None, None, None]
    time, (typical, worst, bar, unresolved) = vector(run.data, f"{run.prefixes[0]}time"), np.array(figures)[:, None]
    return Comparison(name, time, typical, worst, bar, unresolved, origin, {0: v_xc}, {0: shifted})


def _from_the_top(filling: Filling, potential: Array, points: Array) -> Array:
    """The levels at these k-points, less an insulator's highest full one, or a metal's Fermi level."""
    ground = filling.ground(potential, np.sqrt(TIGHT))
    found = filling.bands.levels(points, potential, len(filling.occupations) + EMPTY_BANDS)
    full = full_bands(filling, ground)
    return found - (max(each[full - 1] for each in (*found, *ground.energies)) if full else ground.fermi_level)


def band_structure(team: Team, origin: Origin, xc: str | OwnFunctional | None) -> BandStructure:
    """Under the exact potential, and with the functional's v_xc of the same density in place of the exact one."""
    run = _opened(team, origin, RESULT)
    path, potentials = team.agreed(standard_path, run.grid), {"exact": run.fields("v_ks")}
    if xc is not None or all(run.prefixes[0] + name in run.data for name in ("v_xc", "v_hartree")):
        name, v_xc = _functional(run, xc or "lda")
        potentials[name.partition(" (")[0]] = potentials["exact"] - run.fields("v_xc") + v_xc
    lengths = np.array([np.linalg.norm(np.diff(each.ends, axis=0) @ run.grid.reciprocal) for each in path])
    shares = [np.linspace(0, 1, round(PATH_POINTS * each / lengths.sum()) + 2) for each in lengths]
    points = np.concatenate([segment.at(each) for segment, each in zip(path, shares, strict=True)])
    levels = {
        name: [_from_the_top(run.filling(channel), each, points) for channel, each in enumerate(fields)]
        for name, fields in potentials.items()
    }
    places = [end + length * (each - 1) for end, length, each in zip(lengths.cumsum(), lengths, shares, strict=True)]
    return BandStructure([each.names for each in path], places, levels, [each[:-1] for each in run.prefixes])
