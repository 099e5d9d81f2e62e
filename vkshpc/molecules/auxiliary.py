"""The auxiliary functions, in which the smooth parts of a potential are expanded.

Each is a solid harmonic around an atom, times a bell in x = ln(r^2 + core^2) / 2. Even-tempered Gaussians would do the
same job, but they turn linearly dependent before they resolve the steps that a moving density makes in v_xc.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basis.gaussians import Gaussians, Shell
from ..extras import extra
from ..parallel.backend import Array

# A symmetric tensor is stored as xx, xy, xz, yy, yz and zz.
ROWS, COLUMNS = np.triu_indices(3)
DIAGONAL = ROWS == COLUMNS
# The bells reach this far from an atom, in bohr.
REACH = 12.0
# Their widths in x, for each angular momentum. Those of a molecule are coarser, since each atom's points must also
# integrate the functions of the others.
ATOM_WIDTHS, MOLECULE_WIDTHS = (0.12, 0.2, 0.25, 0.3, 0.35, 0.4), (0.3, 0.4, 0.5, 0.6)


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Each row of the `table` is a shell: its atom, angular momentum and core, and the centre and width of its bell."""

    positions: Array
    table: Array

    @classmethod
    def around(cls, gaussians: Gaussians) -> Auxiliary:
        """They reach into the 1s shell of each atom. Those with more nodes end further out."""
        rows, atoms = [], np.flatnonzero(gaussians.charges)
        for atom in atoms:
            for momentum, width in enumerate(ATOM_WIDTHS if len(atoms) == 1 else MOLECULE_WIDTHS):
                core = (1 + momentum) / (3 * gaussians.charges[atom])
                centres = np.arange(np.log(core) - width, np.log(REACH / (1 + momentum / 4)), width)
                rows += [(atom, momentum, core, centre, width) for centre in centres]
        return cls(gaussians.positions, np.array(rows))

    @property
    def size(self) -> int:
        return int((2 * self.table[:, 1] + 1).sum())

    @cached_property
    def _harmonics(self) -> dict[tuple[int, int], Gaussians]:
        """A Gaussian that is flat is a solid harmonic."""
        flat, found = np.array([1e-15]), {}
        for atom, momentum in dict.fromkeys(map(tuple, self.table[:, :2].astype(int).tolist())):
            shell = Shell(0, momentum, flat, 1 / extra("pyscf.gto").gto_norm(momentum, flat))
            found[atom, momentum] = Gaussians(np.ones(1), self.positions[[atom]], [shell])
        return found

    def at(self, points: Array, order: int) -> Array:
        """Values, then derivatives up to an order, as (1 + 3 + 6, functions, points)."""
        values, first = np.empty(((1, 4, 10)[order], self.size, len(points))), 0
        for (atom, momentum), harmonics in self._harmonics.items():
            cores, centres, widths = self.table[(self.table[:, :2] == (atom, momentum)).all(1), 2:].T[..., None, None]
            arms, harmonic = (points - self.positions[atom]).T, harmonics.at(points, order)
            squares = (arms**2).sum(0) + cores**2
            x = np.log(squares) / 2
            bell = np.exp(-(((x - centres) / widths) ** 2) / 2 - momentum * x)
            # The bell's gradient is `slope` times the arm, and the gradient of that factor is `curve` times the arm.
            rate = (centres - x) / widths**2 - momentum
            slope, curve = bell * rate / squares, bell * (rate**2 - 2 * rate - widths**-2) / squares**2
            own = values[:, first : (first := first + len(bell) * (2 * momentum + 1))]
            for k, part in enumerate(own):
                found = bell * harmonic[k]
                if 1 <= k < 4:
                    found += slope * (arms[k - 1] * harmonic[0])
                elif k >= 4:
                    a, b = ROWS[k - 4], COLUMNS[k - 4]
                    found += slope * (arms[a] * harmonic[1 + b] + arms[b] * harmonic[1 + a] + (a == b) * harmonic[0])
                    found += curve * (arms[a] * arms[b] * harmonic[0])
                part[...] = found.reshape(part.shape)
        return values
