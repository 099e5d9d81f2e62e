"""The trace or the result of a crystal, whole on every rank."""

import hashlib
from functools import cached_property

import numpy as np

from ..crystals.bands import Bands, Filling
from ..crystals.stars import Stars
from ..errors import InputError, naming
from ..parallel.backend import Array
from ..readers.crystal import counted_density
from ..space.waves import Waves
from ..storage.block_reader import Reader
from ..storage.crystals import finite, read_crystal
from ..storage.hdf5 import dataset_names, vector
from ..storage.schema import channel_prefixes, holds_crystal, read_grid


class OpenCrystal:
    """`densities` and their `scatters` count the electrons at each point, with a field for each spin channel."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.name, self.data, self.team = reader, reader.name, reader.data, reader.team
        with naming(self.name), reader.reading("its crystal"):
            if not holds_crystal(self.data):
                raise InputError("is not that of a crystal")
            self.grid, self.prefixes = read_grid(self.data), channel_prefixes(self.data)
            self.crystal, self.waves = read_crystal(self.data, self.grid), Waves(self.grid)
            self.occupations = [vector(self.data, f"{prefix}initial/occupations") for prefix in self.prefixes]
            self.densities, self.scatters = np.swapaxes(
                [counted_density(self.data, each, self.grid) for each in self.prefixes], 0, 1
            )
        if not (self.waves.sphere & (self.waves.squares > 0)).any():
            raise InputError(f"{self.name}: cutoff: is too low for any wave of this cell; check its unit")

    @cached_property
    def stars(self) -> Stars:
        return Stars(self.waves, self.crystal.operations)

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.team, self.grid, self.crystal, self.densities.sum(0))

    def filling(self, channel: int) -> Filling:
        return Filling(self.bands, self.stars, self.occupations[channel], 1 if self.prefixes[0] else 2)

    def fields(self, name: str) -> Array:
        """One for each channel."""
        with naming(self.name), self.reader.reading(f"dataset '{name}'"):
            found = [finite(self.data, prefix + name, 1, *self.grid.shape)[0] for prefix in self.prefixes]
        return np.array(found)

    def spin_densities(self, densities: Array) -> Array:
        """Those of both spins that a functional sees, per bohr^3. They include any core correction."""
        core = 0 if self.crystal.core is None else self.crystal.core
        return np.asarray(np.resize(densities * len(densities) / self.grid.cell + core, (2, *self.grid.shape)) / 2)

    def checksum(self) -> str:
        digest = hashlib.sha256(repr((self.grid.cutoff, self.crystal.smearing)).encode())
        for name in dataset_names(self.data):
            digest.update(np.array(self.data[name][()], float).tobytes())
        return digest.hexdigest()[:32]
