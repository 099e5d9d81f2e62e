"""Where a run's output goes, and when it is checkpointed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..parallel.team import Halt, Team
from ..potentials.atoms import Atom
from ..potentials.interaction import Interaction
from ..storage.block_writer import MemoryStore, Store
from ..storage.checkpoints import Journal
from ..storage.hdf5 import Arrays, Origin
from ..storage.molecule import projector_datasets
from ..storage.outputs import check_output
from ..storage.schema import stamp, write_system
from .stopping import Stopwatch, Urge

STOP_MESSAGE = "stopped at t = {time:g} after a checkpoint; continue with --resume"


@dataclass(frozen=True)
class Destination:
    """Where a run's output goes, and how it is safeguarded. Without a path it stays in memory."""

    path: Path | None = None
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None
    checkpoint_minutes: float = 30.0
    max_minutes: float | None = None

    def spare(self, source: object) -> None:
        """Refuse to replace the run's own input."""
        if isinstance(source, Path) and self.path is not None:
            check_output(self.path, True, source)

    def stopwatch(self, team: Team) -> Stopwatch:
        return team.cleanup.enter_context(Stopwatch(team, self.max_minutes, saves=self.path is not None))

    def __post_init__(self) -> None:
        for name in ("checkpoint_every", "checkpoint_minutes", "max_minutes"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"--{name.replace('_', '-')}: must be positive, not {value}")
        if self.path is None and (self.resume or self.checkpoint_every or self.max_minutes):
            raise InputError("checkpoints and resuming need an output file")


class Output(ExitStack):
    """A run's destination while the run lasts. `kind` is its format, and `identity` what a resumed run must repeat."""

    def __init__(
        self, hamiltonian: Hamiltonian, destination: Destination, kind: str, gaussians: bool = False, **identity: str
    ) -> None:
        super().__init__()
        self._hamiltonian, self._destination, layout = hamiltonian, destination, hamiltonian.layout
        grid, terms = hamiltonian.grid, (bool(hamiltonian.non_local), bool(hamiltonian.absorber))
        form = stamp(kind, *terms, grid.cutoff, gaussians or grid.directions is not None or grid.inside is not None)
        self._steps, self._last_checkpoint = 0, monotonic()
        self._memory, self._journal = MemoryStore(layout), None
        self._memory.attrs.update(form | identity)
        if destination.path is not None:
            journal = Journal(layout, destination.path, form, identity, destination.resume, destination.overwrite)
            self._journal = self.enter_context(journal)
        self.saved: Path | None = None if self._journal is None else self._journal.saved
        self.packs = self._journal is not None and self._journal.packs
        # A run that was stopped in its initial state has saved no frames.
        self.begun = self._journal is not None and self._journal.has_frames

    @property
    def store(self) -> Store:
        return self._memory if self._journal is None else self._journal.store

    def describe(self, interaction: Interaction | None, atoms: Sequence[Atom] = (), compact: bool = False) -> None:
        """Store the system: the grid, the Hamiltonian's fixed terms, the interaction and the atoms."""
        hamiltonian, store = self._hamiltonian, self.store
        write_system(store.attrs, store.small, hamiltonian.grid, interaction, atoms)
        store.small.update(projector_datasets(hamiltonian.projectors, hamiltonian.grid, compact))
        if hamiltonian.absorber is not None:
            store.put_field("absorber", hamiltonian.absorber.values)

    def after_step(self, stopwatch: Stopwatch, time: float, save: Callable[[Store], None]) -> None:
        """Checkpoint if one is due on any rank, and raise if the run must end."""
        if self._journal is None:
            return
        self._steps += 1
        due = self._steps == self._destination.checkpoint_every
        due = due or monotonic() - self._last_checkpoint > 60 * self._destination.checkpoint_minutes
        if urge := stopwatch.urge(Urge.CHECKPOINT if due else Urge.NONE):
            self._journal.checkpoint(save, last=urge >= Urge.STOP)
            self._steps, self._last_checkpoint = 0, monotonic()
        if urge >= Urge.STOP:
            raise stopwatch.stop(STOP_MESSAGE.format(time=time))

    @contextmanager
    def stepping(
        self, stopwatch: Stopwatch, time: Callable[[], float], save: Callable[[Store], None]
    ) -> Iterator[None]:
        """A step that goes on for long after a stop is asked for is given up. The state before it is saved."""
        if self._journal is None:
            yield
            return
        try:
            with stopwatch.halting():
                yield
        except Halt:
            self._journal.checkpoint(save, last=True)
            raise stopwatch.stop(STOP_MESSAGE.format(time=time())) from None

    def stop_before_start(self, save: Callable[[Store], None]) -> bool:
        """Write a checkpoint without frames, and tell whether there is a file for it."""
        if self._journal is not None:
            self._journal.drop_part()
            self._journal.checkpoint(save, last=True)
        return self._journal is not None

    def finish(self, save: Callable[[Store], None], annotate: Callable[[Any], None]) -> Origin:
        if self._journal is None or self._destination.path is None:
            arrays: Arrays = self._memory.arrays()
            annotate(arrays)
            return arrays
        self._journal.finish(save, annotate)
        return self._destination.path
