"""The datasets that a result holds for each step, in physical units."""

import numpy as np

from ..functionals.exchange import has_exact_exchange
from ..inversion.checks.steps import Step
from ..inversion.data.known import Known
from ..inversion.problem import Problem
from ..inversion.scales import BULK
from ..inversion.state import State
from ..parallel.backend import Array
from ..parallel.layout import Layout
from .forces import net_forces
from .gauge import check_asymptotic, fitted_tail


class Observables:
    """Splits v_ks into v_ext + v_Hartree + v_xc, as far as v_ext and the interaction are known."""

    def __init__(self, known: Known, knows_external: bool, currents: bool, gauge: str = "mean") -> None:
        self._asymptotic = gauge == "asymptotic"
        if self._asymptotic:
            check_asymptotic(known, knows_external)
        self._currents = currents or known.interacts
        self._knows_external, self._has_xc = knows_external, knows_external and known.interaction is not None
        self._known = " - v_ext" * knows_external + " - v_hartree" * known.interacts

    def gauge(self, state: State) -> str:
        if self._asymptotic:
            return "v_xc approaches -w(r), and so zero, far from the density"
        return state.gauge or f"the density-weighted mean of v_ks{self._known} is zero at all times"

    def of(self, problem: Problem, step: Step) -> tuple[dict[str, Array], dict[str, float | Array]]:
        """The fields and the numbers of a step."""
        space, weights, target, state = problem.space, problem.hamiltonian.basis.weights, problem.target, step.state
        fields = {"density": step.density / weights, "resolved": step.resolved}
        known = problem.known(step.time)
        if target.frames.moving_external:
            fields["v_ext"] = target.external(step.time)
        if problem.known.interacts:
            fields["v_hartree"] = problem.known.hartree(step.time)
        fields["v_ks"] = step.potential
        if not state.gauge:
            fields["v_ks"] = known + problem.gauged(step.potential - known, step.density)
        if self._currents:
            fields["current"] = state.orbitals.current() / weights
        numbers: dict[str, float | Array] = {
            "time": step.time,
            "diagnostics/frame": -1 if step.frame is None else step.frame,
            "diagnostics/density_error": step.density_error,
            "diagnostics/residual": state.residual,
            "diagnostics/iterations": step.iterations,
            "diagnostics/window": state.fits_frames,
            "diagnostics/orthonormality": step.orthonormality,
            "diagnostics/uncertain": step.uncertain_place is not None,
            "diagnostics/uncertain_place": np.array(step.uncertain_place or [0.0] * space.dimension),
            "diagnostics/trouble": int(step.trouble),
            "diagnostics/cut": step.cut,
        }
        numbers["kinetic_energy"] = state.orbitals.kinetic_energy()
        if space.grid.hopping is not None:  # A Hubbard chain's T has no diagonal.
            numbers["kinetic_energy"] -= space.kinetic_diagonal * space.layout.total(step.density)
        if self._asymptotic:
            offset, numbers["diagnostics/tail_misfit"] = fitted_tail(problem, step, fields["v_ks"] - known)
            fields["v_ks"] = fields["v_ks"] - offset
        if self._has_xc:
            fields["v_xc"] = fields["v_ks"] - known
            numbers["xc_power"] = space.layout.dot(fields["v_xc"], state.orbitals.flow(step.potential))
        if problem.known.interacts and has_exact_exchange(target.occupations):
            fields["v_x"] = -problem.known.own_hartree(target, step.time) / target.electrons
            if self._has_xc:
                fields["v_c"] = fields["v_xc"] - fields["v_x"]
        if self._knows_external and space.grid.hopping is None:  # A chain has no zero-force theorem.
            numbers |= {f"diagnostics/{name}": force for name, force in net_forces(problem, step).items()}
        if step.error is not None:
            fields["v_ks_error"] = step.error
            numbers |= self._error_figures(space.layout, step, step.error)
        return fields, numbers

    def _error_figures(self, layout: Layout, step: Step, error: Array) -> dict[str, float]:
        """The typical error is the geometric mean over the electrons of the bulk."""
        density = step.density
        bulk = density * (density >= BULK * layout.peak(density))
        sums = layout.total(np.array([bulk * np.log(error), bulk, density * ~step.resolved, density]))
        return {
            "diagnostics/typical_error": np.exp(sums[0] / sums[1]),
            "diagnostics/worst_error": layout.peak(error * (bulk > 0)),
            "diagnostics/unresolved": sums[2] / sums[3],
            "diagnostics/diverged": step.diverged,
        }
