import logging
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import vkshpc
from support import blind, pair, shaken
from vkshpc.cli.main import main
from vkshpc.parallel.team import Team

settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def numpys_own_empty(empty=np.empty):
    """ASE loads GPAW where that is installed. Under pytest it replaces np.empty with one that breaks matplotlib."""
    np.empty = empty


@pytest.fixture
def team():
    with Team() as team:
        yield team


@pytest.fixture(scope="session")
def line():
    """A 1D simulation with exact derivatives and its answer."""
    return vkshpc.simulate(shaken(1, stop=1.2))


@pytest.fixture(scope="session")
def plane():
    return vkshpc.simulate(shaken(2, stop=0.15, occupations=(2, 2, 1)))


@pytest.fixture(scope="session")
def space():
    return vkshpc.simulate(shaken(3, stop=0.08))


@pytest.fixture(scope="session")
def singlet():
    """The result for two interacting electrons that start in their ground state."""
    return vkshpc.invert(vkshpc.simulate(pair()), adiabatic=True, parts=True)


@pytest.fixture
def trace_file(line, tmp_path):
    blind(line, slice(21)).save(tmp_path / "trace.h5")
    return tmp_path / "trace.h5"


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command line in this process, check its exit status, and return what it printed."""
    monkeypatch.setattr(sys, "warnoptions", ["default"])  # So that pytest's filters see the warnings of libraries.

    def call(*words, status=0):
        returned = main(list(map(str, words)))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    yield call
    logging.getLogger("vkshpc").setLevel(logging.NOTSET)


@pytest.fixture
def imported(command, tmp_path):
    """The trace from an import. What the last one printed is in `messages`."""

    def read(*words):
        read.messages = command("import", *words, "-o", tmp_path / "out.h5", "--overwrite").err
        return vkshpc.Trace.open(tmp_path / "out.h5")

    return read


@pytest.fixture
def refused(command, tmp_path):
    def read(*words):
        error = command("import", *words, "-o", tmp_path / "refused.h5", status=2).err
        assert not list(tmp_path.glob("*refused*"))
        return error

    return read


@pytest.fixture(scope="session")
def results(tmp_path_factory, line, plane, space):
    """By dimension. The names need escaping in XML."""
    folder = tmp_path_factory.mktemp("results")
    for dimension, source in enumerate((line, plane, space), 1):
        trace = blind(source, slice(5), v_ext="r^2 / 2", interaction="soft-coulomb")
        vkshpc.invert(trace, folder / f"a&b <{dimension}>.h5")
    return {dimension: folder / f"a&b <{dimension}>.h5" for dimension in (1, 2, 3)}
