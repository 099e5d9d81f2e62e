"""The datasets that a result holds for each step, in physical units."""

from __future__ import annotations

import numpy as np

from ..inversion.stepping.stepper import Step, Stepper
from ..inversion.target.known import Known
from ..lattice.densities import current_of
from ..lattice.lattice import Lattice
from ..parallel.backend import Array


class Observables:
    """Splits v_ks into v_ext + v_Hartree + v_xc, as far as v_ext and the interaction are known."""

    def __init__(self, lattice: Lattice, known: Known, knows_external: bool, currents: bool) -> None:
        self._lattice, self._currents = lattice, currents or known.interacts
        self._has_xc = knows_external and known.interaction is not None
        self._known = " - v_ext" * knows_external + " - v_hartree" * known.interacts

    def gauge(self, scheme: str) -> str:
        if scheme == "paper":
            return "the total Kohn-Sham energy is zero at all times"
        return f"the density-weighted mean of v_ks{self._known} is zero at all times"

    def of(self, stepper: Stepper, step: Step) -> tuple[dict[str, Array], dict[str, float | Array]]:
        """The fields and the numbers of a step that the stepper has just taken."""
        lattice, cell, target = self._lattice, self._lattice.grid.cell, stepper.target
        fields = {"density": step.density / cell, "resolved": step.resolved}
        known = stepper.known(step.time)
        if target.frames.moving_external:
            fields["v_ext"] = target.external(step.time)
        if stepper.known.interacts:
            fields["v_hartree"] = stepper.known.hartree(step.time)
        fields["v_ks"] = step.potential
        if stepper.settings.scheme != "paper":
            fields["v_ks"] = (
                step.potential - lattice.layout.dot(step.potential - known, step.density) / target.electrons
            )
        if self._currents:
            fields["current"] = current_of(lattice, stepper.orbitals.values, stepper.occupations) / cell
        numbers: dict[str, float | Array] = {
            "time": step.time,
            "diagnostics/frame": -1 if step.frame is None else step.frame,
            "diagnostics/density_error": step.density_error,
            "diagnostics/residual": step.residual,
            "diagnostics/iterations": step.iterations,
            "diagnostics/orthonormality": step.orthonormality,
            "diagnostics/uncertain": step.uncertain_place is not None,
            "diagnostics/uncertain_place": np.array(step.uncertain_place or [0.0] * lattice.dimension),
        }
        if self._has_xc:
            fields["v_xc"] = fields["v_ks"] - known
            numbers["diagnostics/zero_force"] = net_force(
                lattice, step.density, fields["v_ks"] - target.external(step.time)
            )
        return fields, numbers


def net_force(lattice: Lattice, density: Array, potential: Array) -> Array:
    """-integral of n grad v, taken by parts since v does not vanish at the box's edge.

    The zero-force theorem says that it is zero for v_Hartree + v_xc.
    """
    gauged = potential - lattice.layout.dot(potential, density) / lattice.layout.total(density)
    return np.asarray(lattice.layout.total(lattice.gradient(density) * gauged))
