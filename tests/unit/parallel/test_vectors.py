import numpy as np

import vkshpc
from support import blind
from vkshpc.parallel.vectors import OrbitalVectors
from vkshpc.space.grid import Grid
from vkshpc.space.space import Space


def test_orbitals_live_in_petsc_vectors_that_are_lent_until_the_last_view_is_gone(team):
    vectors = Space(team, Grid((np.linspace(0, 1, 5), np.linspace(0, 1, 6)))).vectors
    view = vectors.lend(3)[1]
    ((storage, (field,), _),) = vectors.sets[3]
    storage[...], view[...] = 0, 2
    assert field.vec.sum() == 2 * view.size
    assert not np.shares_memory(vectors.lend(3), storage)
    del view
    assert np.shares_memory(vectors.lend(3), storage) and len(vectors.sets[3]) == 2


def test_a_longer_run_makes_no_more_vectors(monkeypatch, plane):
    made, make, counts = [], OrbitalVectors._made, []
    monkeypatch.setattr(OrbitalVectors, "_made", lambda self, count: made.append(count) or make(self, count))
    for frames in (4, 16):
        made.clear()
        vkshpc.invert(blind(plane, slice(frames)))
        counts.append(len(made))
    assert 1 < counts[1] <= counts[0] < 10
