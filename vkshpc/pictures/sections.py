"""Where a figure is drawn if not on the stored grid: a finer box, a tilted one, or a path."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..parallel.backend import Array
from ..potentials.atoms import Atom
from ..space.grid import Grid

# The points along the longest side of a line, and of a plane.
SIDES = {1: 1500, 2: 170}


class Section(NamedTuple):
    """A grid with coordinates of its own, in which the `atoms` are given. Lines and planes go through the `centre`.

    `placed` takes its coordinates, as (points, D), to Cartesian ones. `names` are those of its first axes, if they are
    not x, y and z.
    """

    grid: Grid
    centre: Array
    atoms: list[Atom]
    placed: Callable[[Array], Array] = np.asarray
    names: tuple[str, ...] = ()


def _box(low: Array, high: Array, centre: Array, rank: int) -> Grid:
    spacing = (high - low).max() / SIDES[rank]
    steps = (
        np.arange(np.ceil((a - at) / spacing), (b - at) / spacing) for a, b, at in zip(low, high, centre, strict=True)
    )
    return Grid(tuple(at + spacing * each for at, each in zip(centre, steps, strict=True)))


def _heaviest(grid: Grid, atoms: Sequence[Atom]) -> Array:
    return np.array(max(atoms, key=lambda atom: atom.number).position) if atoms else grid.origin


def _images(grid: Grid, atoms: Sequence[Atom], near: Array) -> list[Atom]:
    """In a periodic box, those in the cells around a place too."""
    if not grid.periodic:
        return list(atoms)
    cells, inverse = np.array([*product(range(-2, 3), repeat=3)]), np.linalg.inv(grid.lattice)
    shifts = ((cells - np.round((atom.position - near) @ inverse)) @ grid.lattice for atom in atoms)
    return [
        atom._replace(position=tuple(atom.position + shift))
        for atom, own in zip(atoms, shifts, strict=True)
        for shift in own
    ]


def finer(grid: Grid, atoms: Sequence[Atom], rank: int) -> Section:
    """The same box."""
    centre = _heaviest(grid, atoms)
    return Section(_box(grid.origin, np.array([axis[-1] for axis in grid.axes]), centre, rank), centre, list(atoms))


def _reach(grid: Grid) -> float:
    """Half the side of a figure that shows about a cell."""
    return 0.75 * float(np.median(np.linalg.norm(grid.lattice, axis=1)))


def around_an_atom(grid: Grid, atoms: Sequence[Atom], rank: int) -> Section:
    centre = _heaviest(grid, atoms)
    return Section(
        _box(centre - _reach(grid), centre + _reach(grid), centre, rank), centre, _images(grid, atoms, centre)
    )


def _tilted(
    grid: Grid, atoms: Sequence[Atom], corners: Array, low: Array, high: Array, rank: int, names: tuple[str, ...]
) -> Section:
    """Its origin is the first corner. Its x runs to the second, and its y towards the third."""
    frame = _frame(corners)
    moved = [
        atom._replace(position=tuple(frame @ (atom.position - corners[0]))) for atom in _images(grid, atoms, corners[0])
    ]
    return Section(_box(low, high, np.zeros(3), rank), np.zeros(3), moved, lambda own: corners[0] + own @ frame, names)


def _frame(corners: Array) -> Array:
    first, second = corners[1:] - corners[0]
    if not np.linalg.norm(normal := np.cross(first, second)) > 1e-6 * np.linalg.norm(first) * np.linalg.norm(second):
        raise InputError("--through: the three points of a plane must not lie on one line")
    rows = np.array([first, np.cross(normal, first), normal])
    return np.asarray(rows / np.linalg.norm(rows, axis=1)[:, None])


def along_a_bond(grid: Grid, atoms: Sequence[Atom], rank: int) -> Section:
    """That from the heaviest atom to its nearest neighbour. The plane has the next neighbour that is off that line."""
    centre = _heaviest(grid, atoms)
    arms = np.array([atom.position for atom in _images(grid, atoms or [Atom(0, 0, tuple(centre))], centre)]) - centre
    bond, *others = arms[np.argsort(np.linalg.norm(arms, axis=1).round(3), kind="stable")[1:]]
    side = next(arm for arm in others if np.linalg.norm(np.cross(bond, arm)) > 0.1 * bond @ bond)
    middle, reach = np.array([np.linalg.norm(bond) / 2, 0, 0]), _reach(grid)
    corners = centre + np.array([0 * bond, bond, side])
    return _tilted(grid, atoms, corners, middle - reach, middle + reach, rank, ("along the bond", "across it"))


def plane_through(grid: Grid, atoms: Sequence[Atom], corners: Array) -> Section:
    """In a periodic box it reaches beyond them. Otherwise it is the rectangle that they span."""
    if corners.shape != (3, 3):
        raise InputError("--through: a plane needs three points, in 3D")
    spanned = (corners - corners[0]) @ _frame(corners).T
    margin = np.ptp(spanned, axis=0).max() * np.array([0.5 * grid.periodic, 0.5 * grid.periodic, 0.1])
    names = "from the first point towards the second", "across"
    return _tilted(grid, atoms, corners, spanned.min(0) - margin, spanned.max(0) + margin, 2, names)


def path_through(grid: Grid, atoms: Sequence[Atom], corners: Array) -> Section:
    """Straight from each to the next. An atom's second coordinate is its distance from the path."""
    lengths = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    if not len(lengths) or not lengths.min() > 0:
        raise InputError("--through: a path needs two or more points, each apart from the next")
    ends, moved = np.append(0, lengths.cumsum()), []
    for (start, end), before, length in zip(pairwise(corners), ends, lengths, strict=False):
        for atom in _images(grid, atoms, (start + end) / 2) if len(start) == 3 else ():
            share = np.clip((atom.position - start) @ (end - start) / length**2, 0, 1)
            distance = np.linalg.norm(atom.position - start - share * (end - start))
            moved.append(atom._replace(position=(before + share * length, float(distance), 0.0)))
    axes = np.linspace(0, ends[-1], SIDES[1]), *[np.arange(2.0)] * (corners.shape[1] - 1)

    def placed(own: Array) -> Array:
        return np.stack([np.interp(own[:, 0], ends, each) for each in corners.T], -1)

    return Section(Grid(axes), np.zeros(corners.shape[1]), moved, placed, ("along the path",))
