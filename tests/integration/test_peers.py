import re
from importlib.util import find_spec

import pytest

from support import ROOT, python

pytestmark = pytest.mark.peer


def figures(script):
    printed = python(ROOT / "examples" / script).stdout
    return [float(value) for value in re.findall(r"(?:replay|potential) (\S+)", printed)]


@pytest.mark.skipif(not find_spec("iDEA"), reason="needs iDEA-latest")
def test_idea():
    (replay,) = figures("from_idea.py")
    assert replay < 1e-6


@pytest.mark.skipif(not find_spec("gpaw"), reason="needs GPAW")
def test_gpaw():
    replay, potential, cube_replay, cube_potential = figures("from_gpaw.py")
    assert max(replay, cube_replay) < 1e-5 and max(potential, cube_potential) < 1e-2
