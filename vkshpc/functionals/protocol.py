"""What a functional is given, and what it returns. Fields are this rank's blocks, with electrons a site."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..hamiltonian.hamiltonian import Hamiltonian
from ..parallel.backend import Array
from ..potentials.hartree import Hartree
from ..potentials.interaction import Interaction
from ..space.space import Space


@dataclass(frozen=True)
class Electrons:
    """What stays the same throughout a run. There are `occupations` for each spin channel, and `spins` names those.

    With `double_grid`, local functionals are evaluated on a grid twice as fine, as the density's source did.
    """

    hamiltonian: Hamiltonian
    interaction: Interaction
    occupations: Sequence[Array]
    spins: tuple[str, ...] = ()
    double_grid: bool = False

    @property
    def space(self) -> Space:
        return self.hamiltonian.space

    @property
    def polarised(self) -> bool:
        """Whether each channel holds one spin. A lone one does if no orbital has two electrons, as in a triplet."""
        return bool(self.spins or self.occupations[0].max() <= 1)

    @cached_property
    def hartree(self) -> Hartree:
        return Hartree(self.space, self.interaction)


@dataclass(frozen=True)
class Instant:
    """The electrons at one time. `densities` has a field for each spin channel.

    Orbitals and currents may be costly, so they are functions to call. `memory` is the same dictionary at all times of
    a run.
    """

    time: float
    densities: Array
    orbitals: Callable[[], Sequence[Array]]
    currents: Callable[[], Array]
    memory: dict[str, Any] = field(default_factory=dict)


#: It returns v_xc, with a field for each channel.
Functional = Callable[[Instant], Array]
