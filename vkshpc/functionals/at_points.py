"""Functionals on the density of a molecule in a Gaussian basis, at any points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..molecules.fields import Fields
from ..molecules.points import Points
from ..parallel.backend import Array
from ..parallel.team import Team
from .choice import GASES
from .exchange import EXACT_EXCHANGE, check_one_orbital
from .libxc import Pointwise
from .own import KohnShamState, checked_potential

# A GGA's divergence is a central difference over this distance, in bohr.
DISPLACEMENT = 1e-5

#: It takes the time and the fields of each channel, and returns v_xc for each.
PointFunctional = Callable[[float, Sequence[Fields]], Array]


class MoleculeState(KohnShamState):
    def __init__(
        self, team: Team, points: Points, weights: Array, time: float, channels: Sequence[Fields], **more: Any
    ) -> None:
        self._team, self._channels, self.time = team, channels, time
        vars(self).update(more)
        self.points, self.weights = self._whole(points.places.T).T, self._whole(weights)
        self.occupations = self._by_spin([each.copy() for each in self.occupations])
        self.density = self._by_spin(self._whole(np.array([each.density for each in channels])))

    def _whole(self, fields: Array) -> Array:
        return np.concatenate(self._team.collect(fields), -1)

    @cached_property
    def current(self) -> Array:
        return np.asarray(self._by_spin(self._whole(np.array([each.current for each in self._channels]))))

    @cached_property
    def orbitals(self) -> Any:
        found = (each.orbitals(self._team.agreed(each.coefficients)) for each in self._channels)
        return self._by_spin([*map(self._whole, found)])

    def hartree(self, density: ArrayLike) -> Array:
        """Gaussians have exact potentials, but other fields would need a solver."""
        densities, given = np.atleast_2d(self.density), np.asarray(density)
        shares = np.linalg.lstsq(densities.T, given, None)[0] if given.shape == densities.shape[1:] else None
        if shares is None or not np.allclose(shares @ densities, given, 1e-6, 1e-12):
            raise InputError("hartree: for a molecule it takes only sums of multiples of the channels' densities")
        return np.asarray(shares @ self._whole(np.array([each.own_hartree for each in self._channels])))


def _libxc(code: str, points: Points, polarised: bool) -> PointFunctional:
    libxc = Pointwise(code, 3, ("lda", EXACT_EXCHANGE))
    shifts = DISPLACEMENT * np.concatenate([np.eye(3), -np.eye(3)]) if libxc.gradients else ()
    displaced = [Points(points.gaussians, points.auxiliary, points.places + shift) for shift in shifts]

    def derivatives(at: Points, channels: Sequence[Fields]) -> tuple[Array, Array]:
        flows = [at.flow(each.own_matrix.real) for each in channels]
        given = np.array([[each.density.clip(0), *each.slope] for each in flows])
        return libxc(np.concatenate([given, 0 * given]) if polarised and len(given) == 1 else given)

    def potentials(time: float, channels: Sequence[Fields]) -> Array:
        local = derivatives(points, channels)[0]
        for k, at in enumerate(displaced):
            local = local - derivatives(at, channels)[1][k % 3] / (2 * DISPLACEMENT * (1 if k < 3 else -1))
        return local[: len(channels)]

    return potentials


def chosen_at(
    xc: Any, team: Team, points: Points, weights: Array, occupations: Sequence[Array], spins: tuple[str, ...]
) -> tuple[str, PointFunctional]:
    """The functional's name, and the functional at this rank's `points`."""
    if callable(xc):
        name, memory = getattr(xc, "__name__", type(xc).__name__), dict[str, Any]()
        first = sum(team.collect(len(weights))[: team.rank])

        def own(time: float, channels: Sequence[Fields]) -> Array:
            state = MoleculeState(
                team, points, weights, time, channels, memory=memory, spins=spins, occupations=occupations
            )
            whole = checked_potential(team, xc, name, state, state.weights.shape)
            return np.array(
                np.broadcast_to(whole, (len(channels), len(state.weights)))[:, first : first + len(weights)], float
            )

        return name, own
    if not isinstance(xc, str):
        raise InputError(f"--xc: must be a name or a callable, not {xc!r}")
    if (name := xc.strip().lower()) == EXACT_EXCHANGE:
        check_one_orbital(occupations)
        return name, lambda time, channels: np.array([each.v_x for each in channels])
    code = GASES[3][1] if name == "lda" else name
    return name if code == name else f"{name} ({code})", _libxc(code, points, bool(spins))
