"""Orbitals carried through several steps, under a potential that is known in advance."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np

from ..basis.algebra import from_complex, to_complex
from ..hamiltonian.hamiltonian import Hamiltonian
from ..hamiltonian.line import Line
from ..kernels.exponential import LAST_TERM
from ..parallel.backend import Array
from ..space.polynomials import combine, moments, nearest_nodes, within_steps
from .krylov import halves
from .orbitals import Orbitals


def along_line(line: Line, times: Array, potentials: Array, orbitals: Array) -> Array:
    """Whole, complex orbitals (points, N) at each time after the first, under the `halves` of a potential."""
    return line.path(potentials.swapaxes(0, 1).reshape(-1, len(orbitals)), np.diff(times).repeat(2) / 2, orbitals)[1::2]


def whole(orbitals: Orbitals) -> Array:
    """As a line takes them."""
    return to_complex(orbitals.hamiltonian.layout.gather(orbitals.ungrouped())).T.copy()


def from_whole(like: Orbitals, orbitals: Array) -> Orbitals:
    return like.holding(from_complex(orbitals[like.hamiltonian.layout.block].T, like.storage()))


class Path:
    """The potential is a sum of terms. Each has a function that gives weights at any times, and fields for those.

    On a line the steps are those of a replay, since across a neck even their errors matter. Elsewhere they are Magnus
    steps, which take one exponential and not two. Any `sampled` fields, one at each of the times, are one more term.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, times: Array, *functions: Callable[[Array], Array], sampled: Array | None = None
    ) -> None:
        self._hamiltonian, self._times = hamiltonian, times
        rule, self._sampled = moments if hamiltonian.line is None else halves, sampled
        self._weights = [rule(each, times) for each in functions]
        if sampled is not None:
            self._near, self._local = nearest_nodes(len(times)), rule(partial(within_steps, times), times)
            self._sampled = sampled if hamiltonian.line is None else hamiltonian.layout.gather(sampled)

    def _potentials(self, fields: Sequence[Array], steps: int | slice = slice(None)) -> Array:
        terms = [combine(each[:, steps], own) for each, own in zip(self._weights, fields, strict=True)]
        if self._sampled is not None and isinstance(steps, slice):
            terms.append(np.einsum("hsn,snp->hsp", self._local, self._sampled[self._near]))
        elif self._sampled is not None:
            first, last = self._near[steps][[0, -1]]
            terms.append(combine(self._local[:, steps], self._sampled[first : last + 1]))
        return reduce(np.add, terms)

    def on_line(self, orbitals: Array, *fields: Array) -> Array:
        """For whole arrays, on this rank alone."""
        assert self._hamiltonian.line is not None
        return along_line(self._hamiltonian.line, self._times, self._potentials(fields), orbitals)

    def __call__(self, orbitals: Orbitals, *fields: Array, last: float = LAST_TERM) -> Iterator[Orbitals]:
        """At each time after the first. `last` is as for `magnus_step`."""
        if self._hamiltonian.line is not None:
            self._hamiltonian.team.pulse()
            path = self.on_line(whole(orbitals), *map(self._hamiltonian.layout.gather, fields))
            yield from (from_whole(orbitals, each) for each in path)
            return
        for k, step in enumerate(np.diff(self._times)):
            self._hamiltonian.team.pulse()
            mean, moment = self._potentials(fields, k)
            yield (orbitals := orbitals.propagated(mean, moment, step, last))
