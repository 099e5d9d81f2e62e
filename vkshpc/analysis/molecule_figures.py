"""The numbers that the result of a molecule holds for each frame, and the warnings that they call for."""

from typing import Any

import numpy as np

from ..inversion.scales import BULK, RESOLVED_ERROR
from ..molecules.fields import Fields
from ..molecules.method import POOR_MATCH, Solved
from ..molecules.problem import Molecule
from ..parallel.backend import Array
from ..storage.hdf5 import attribute
from ..storage.schema import channel_prefixes
from .run_warnings import SOME, column, spin_label

# The density matrix of CCSD is not quite stationary. One that changes faster than this is no eigenstate's.
RESTLESS = 0.03


def figures(molecule: Molecule, solved: Solved, fields: Fields, bars: bool) -> dict[str, Any]:
    """`fields` are those at the points of the quadrature."""
    points, source, gaussians = molecule.points, solved.source, molecule.points.gaussians
    density, matrix = source.flow.density, fields.expansion.kohn_sham
    kinetic = float(np.vdot(gaussians.kinetic, source.matrix).real)
    if not matrix.any():
        own, matrix = kinetic - points.integral(density * fields.v_kinetic), source.matrix
    else:
        # At rest this is Lieb's function, whose error is of second order in the density's.
        own = float(np.vdot(gaussians.kinetic, matrix).real)
        own += points.integral(fields.v_ks * (fields.density - density)) if molecule.data.at_rest else 0.0
    numbers = {"time": source.time, "kinetic_energy": own, "dipole": gaussians.dipole(matrix)}
    if molecule.data.has_pairs:
        hole = complex(np.vdot(gaussians.overlap, source.reduced.fock))
        hole -= complex(np.vdot(points.coulomb(source.charge), source.matrix))
        numbers |= {"kinetic_correlation": kinetic - own, "xc_energy": kinetic - own + hole.real / 2}
    checks = {
        "density_error": solved.density_error(molecule),
        "residual": solved.residual,
        "orthonormality": 0.0,
    }
    if solved.orbitals is not None:
        overlaps = solved.orbitals.conj().T @ gaussians.overlap @ solved.orbitals
        checks["orthonormality"] = abs(overlaps - np.eye(len(overlaps))).max()
    if solved.correction is not None:
        checks |= {"correction": source.centred(solved.correction)[1], "misfit": solved.misfit, "moved": solved.moved}
    if molecule.data.at_rest and molecule.data.has_pairs:
        checks["unrest"] = source.unrest
    if bars:
        bar, valence = fields.v_ks_error, min(points.team.max(density.max(initial=0)), 1)
        checks["typical_error"] = np.sqrt(abs(points.mean(bar**2, density)))
        checks["worst_error"] = points.team.max(bar[density >= BULK * valence].max(initial=0))
        checks["unresolved"] = points.mean(1.0 * ~fields.resolved, density)
    return numbers | {f"diagnostics/{name}": value for name, value in checks.items()}


def _when(time: Array, marked: Array) -> str:
    if len(time) == 1:
        return ""
    first, last = time[marked][[0, -1]]
    return (
        f" at t = {first:.4g}"
        if first == last
        else f" at {marked.sum()} of the times from t = {first:.4g} to {last:.4g}"
    )


def molecule_warnings(data: Any, prefix: str) -> list[str]:
    time, found = data[f"{prefix}time"][()], []
    shares, errors, unrest = (column(data, prefix, name) for name in ("unresolved", "density_error", "unrest"))
    if (shares > SOME).any():
        cause = "the basis is too small for this state" + ", or the density has a near-node" * (len(time) > 1)
        found.append(
            f"the potential may be off by over {RESOLVED_ERROR} Hartree for up to {shares.max():.0%} of the "
            f"electrons{_when(time, shares > SOME)}, since {cause}; see v_ks_error"
        )
    if errors[0] > POOR_MATCH:
        found.append(
            f"the Kohn-Sham density misses the given one by {errors[0]:.1e} for each electron. Use a larger basis, "
            "with functions for the cores; or the density may be that of no single determinant"
        )
    if unrest.max() > RESTLESS and "static_frame" not in data.attrs:
        found.append(
            "the wave function is no eigenstate of this Hamiltonian, so the potential is the one that would hold its "
            "density still. Check that any field is given"
        )
    if len(time) > 1 and (corrections := column(data, prefix, "correction")).any():
        misfit, moved = (column(data, prefix, name).max() for name in ("misfit", "moved"))
        found.append(
            "with several orbitals the two balances drift from the density. The fit has made up for that with a "
            f"potential of up to {corrections.max():.0e} Hartree, and a change of v_xc of that size is in doubt. The "
            f"orbitals miss {misfit / (moved + 1e-300):.0%} of the density's change; see diagnostics/correction"
        )
    if (
        attribute(data, "wave_function") == "density alone"
        and "ionisation_energy" not in data.attrs
        and prefix == channel_prefixes(data)[-1]
    ):
        found.append("a density alone gives the constant, and so the levels, only roughly; state the ionisation energy")
    return [spin_label(prefix) * ("constant" not in text) + text for text in found]
