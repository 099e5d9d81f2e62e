"""What the spectrum of K means for the potential, in words."""

import numpy as np

from ..parallel.backend import Array
from ..space.grid import place_name
from ..space.space import Space
from .spectrum import NULL

# A scaled eigenvalue below this magnifies errors enough to be named.
WEAK_EIGENVALUE = 1e-6
# A region with fewer electrons than this is a tail, not a fragment.
FRAGMENT = 1e-4


def _region(space: Space, density: Array) -> tuple[float, str]:
    electrons = float(space.layout.total(density))
    centre = [space.layout.total(density * axis) / max(electrons, 1e-300) for axis in space.coordinates()]
    return electrons, f"{electrons:#.3g} electrons around {place_name(np.round(centre, 2))}"


def _enclosed_zero(space: Space, density: Array, active: Array) -> tuple[float, ...] | None:
    """A cut site with real density on both sides: a node of all orbitals that lies on the grid."""
    dense = 1.0 * (density > 1e-6 * space.layout.peak(density))
    beside = np.zeros_like(dense)
    for axis, length in enumerate(space.grid.shape):
        beside = np.maximum(beside, space.along(axis, np.eye(length, k=1) + np.eye(length, k=-1), dense))
    enclosed = 1.0 * (beside > 1.5) * (1 - active)
    return space.place_of_peak(enclosed) if space.layout.peak(enclosed) > 0 else None


def interpret(space: Space, density: Array, active: Array, values: Array, potentials: Array) -> list[str]:
    """One sentence for each finding. `potentials` are the modes, as changes of v."""
    findings, layout = [], space.layout
    if (node := _enclosed_zero(space, density, active)) is not None:
        findings.append(
            f"K has a second null vector: the density vanishes at {place_name(node)}, so the potential there is free"
        )
    tail_modes = 0
    for value, potential in zip(values, potentials, strict=True):
        if abs(value) >= WEAK_EIGENVALUE:
            continue
        above = potential > layout.dot(potential, density) / layout.total(density)
        sides = sorted((_region(space, density * side) for side in (above, ~above)), key=lambda side: side[1])
        if min(sides)[0] < FRAGMENT:
            tail_modes += 1
            continue
        offset = f"relative offset (eigenvalue {value:.2e}): {sides[0][1]}, and {sides[1][1]}"
        if abs(value) < NULL:
            findings.append(f"K has a second null vector: two regions have a free {offset}")
        else:
            findings.append(f"two regions are weakly joined, and have a nearly free {offset}")
    if not findings:
        findings.append(
            f"the potential is well determined where there is density: no mode there is weaker than {WEAK_EIGENVALUE:g}"
        )
    if tail_modes:
        findings.append(
            f"{tail_modes} weak mode{'s lie' if tail_modes > 1 else ' lies'} in the tails, and can be ignored"
        )
    return findings
