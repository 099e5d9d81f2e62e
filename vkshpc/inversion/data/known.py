"""The parts of the potential that need no inversion."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...parallel.backend import Array
from ...potentials.hartree import Hartree
from ...potentials.interaction import Interaction
from ...space.space import Space
from .density import Target


class Known:
    """v_ext and v_Hartree, as far as the trace gives them. `targets` are all its spin channels."""

    def __init__(self, space: Space, targets: Sequence[Target], interaction: Interaction | None) -> None:
        self._targets, self.interaction = targets, interaction
        self._hartree = None if interaction is None or interaction.form == "none" else Hartree(space, interaction)
        self.interacts = self._hartree is not None
        external = targets[0].frames.static_external is not None or targets[0].frames.moving_external
        #: Whether only v_xc is left.
        self.complete = self.interacts and external
        # A step and its record ask for the same time, and so does the other spin channel.
        self.hartree = lru_cache(2)(self._hartree_at)

    def _hartree_at(self, time: float) -> Array:
        assert self._hartree is not None
        first, *others = (target.at(time).density for target in self._targets)
        return self._hartree(sum(others, first))

    def own_hartree(self, target: Target, time: float) -> Array:
        """The Hartree potential of one spin channel's density alone."""
        assert self._hartree is not None
        return self.hartree(time) if len(self._targets) == 1 else self._hartree(target.at(time).density)

    def far_field(self, time: float) -> Array:
        """-v_H for each electron. Far from a finite system that is -w(r), which the exact v_xc approaches."""
        if not self.interacts or (self.interaction is not None and self.interaction.periodic):
            return np.zeros_like(self._targets[0].first_external)
        return -self.hartree(time) / sum(target.electrons for target in self._targets)

    def __call__(self, time: float) -> Array:
        external = self._targets[0].external(time)
        return external + self.hartree(time) if self.interacts else external
