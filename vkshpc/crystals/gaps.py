"""The standard path through a crystal's Brillouin zone, and the band gaps on that path and on the mesh."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..extras import extra, without_gpaw
from ..inversion.scales import ENOUGH, NEGLIGIBLE, ROUGH
from ..parallel.backend import Array
from ..space.grid import Grid
from .bands import Filling, Ground

# A segment is first cut into so many pieces. Those beside a band edge are then halved so many times.
PIECES, HALVINGS = 4, 3


class Segment(NamedTuple):
    """Its ends are in shares of the reciprocal vectors."""

    names: tuple[str, str]
    ends: Array

    def at(self, shares: Array | float) -> Array:
        return np.asarray(self.ends[0] + np.multiply.outer(shares, self.ends[1] - self.ends[0]))


def standard_path(grid: Grid) -> list[Segment]:
    """That of Setyawan and Curtarolo (Comput. Mater. Sci. 49, 299), from ASE."""
    with without_gpaw():
        path = extra("ase.cell").Cell(grid.lattice).bandpath(npoints=0)
    pieces = extra("ase.dft.kpoints").parse_path_string(path.path)
    return [
        Segment(names, np.array([path.special_points[each] for each in names]))
        for piece in pieces
        for names in pairwise(piece)
    ]


class Gap(NamedTuple):
    """`points` are the k-points of the full and of the empty state."""

    size: float
    points: Array


def _heights(levels: Array) -> Array:
    """Three things that are to be least: minus the top full level, the next level, and the gap between them."""
    return np.array([-levels[:, 0], levels[:, 1], levels[:, 1] - levels[:, 0]])


def full_bands(filling: Filling, ground: Ground) -> int:
    """Their number, or zero if any band is only partly filled on the mesh."""
    count = round(bands := filling.occupations.sum() / filling.most)
    if not count or abs(bands - count) > ROUGH or min(map(len, ground.energies)) <= count:
        return 0
    return count * (max(each[count - 1] for each in ground.energies) < min(each[count] for each in ground.energies))


def band_gaps(filling: Filling, ground: Ground, potential: Array) -> dict[str, Gap]:
    """The least direct gap, and the least of all, which is called the indirect one. A metal has neither."""
    if not (count := full_bands(filling, ground)):
        return {}
    bands, crystal = filling.bands, filling.bands.crystal
    path, known = bands.team.agreed(standard_path, bands.waves.grid), dict[tuple[float, ...], Array]()

    def levels(points: Array) -> Array:
        keys = [_image(point, crystal.operations.rotations) for point in points]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
        known.update(zip(new, bands.levels(np.array([*new.values()]), potential, count + 1)[:, -2:], strict=True))
        return np.array([known[key] for key in keys])

    places = {(number, piece / PIECES) for number in range(len(path)) for piece in range(PIECES + 1)}
    for halving in range(1, HALVINGS + 2):
        listed = sorted(places)
        heights = _heights(levels(points := np.array([path[number].at(share) for number, share in listed])))
        lowest = np.flatnonzero((heights < heights.min(1)[:, None] + NEGLIGIBLE).any(0))
        beside = ((listed[k][0], listed[k][1] + sign / PIECES / 2**halving) for k in lowest for sign in (-1, 1))
        places |= {(number, share) for number, share in beside if 0 < share < 1}
    # The mesh has its first empty levels only roughly.
    rough = _heights(np.array([each[count - 1 : count + 1] for each in ground.energies]))
    points = np.concatenate([points, crystal.k.points[(rough < heights.min(1)[:, None] + ENOUGH**2).any(0)]])
    top, bottom, direct = (heights := _heights(levels(points))).argmin(1)
    gaps = {"direct": Gap(heights[2, direct], points[[direct, direct]])}
    gaps["indirect"] = Gap(heights[0, top] + heights[1, bottom], points[[top, bottom]])
    return gaps if gaps["indirect"].size > ENOUGH * ROUGH else {}


def _image(point: Array, rotations: Array) -> tuple[float, ...]:
    """The same for all points that symmetry joins."""
    return min(map(tuple, (np.concatenate([point @ rotations, -point @ rotations]).round(7) % 1).round(7)))


def moved_electron(filling: Filling, potential: Array, gap: Gap) -> Array:
    """The density of the gap's empty state, less that of its full one. The gap changes as its integral with v does."""
    count = round(filling.occupations.sum() / filling.most)
    blocks = (filling.bands.solved(filling.bands.empty(k), potential, np.full(count + 1, ROUGH)) for k in gap.points)
    full, empty = (each.density(np.eye(count + 1)[band]) for band, each in enumerate(blocks, count - 1))
    return filling.stars.symmetrised(empty - full)
