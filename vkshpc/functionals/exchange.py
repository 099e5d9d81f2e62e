"""Exact exchange where a spin has one orbital. It then only cancels each electron's repulsion of itself."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from .protocol import Electrons, Functional, Instant

EXACT_EXCHANGE = "exact-exchange"


def has_exact_exchange(occupations: Array) -> bool:
    return len(occupations) == 1 and occupations[0] in (1, 2)


def check_one_orbital(channels: Sequence[Array]) -> None:
    for occupations in channels:
        if not has_exact_exchange(occupations):
            raise InputError(
                f"--xc: '{EXACT_EXCHANGE}' needs one orbital a spin, with one or two electrons, but the occupations "
                f"are {' '.join(f'{share:g}' for share in occupations)}"
            )


def exact_exchange(electrons: Electrons) -> Functional:
    """v_x = -v_H[n] / f, for a channel with the density n and the occupation f."""
    check_one_orbital(electrons.occupations)

    def potentials(instant: Instant) -> Array:
        channels = zip(instant.densities, electrons.occupations, strict=True)
        return np.array([-electrons.hartree(density) / occupations[0] for density, occupations in channels])

    return potentials
