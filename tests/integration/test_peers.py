import re
from importlib.util import find_spec

import pytest

from support import ROOT, python

pytestmark = [pytest.mark.peer, pytest.mark.slow]


def figures(script, *words):
    printed = python(ROOT / "examples" / script, *words).stdout
    return [float(value) for value in re.findall(r"(?:replay|potential|v_xc) (\d\S+)", printed)]


@pytest.mark.skipif(not find_spec("iDEA"), reason="needs iDEA-latest")
def test_idea():
    (replay,) = figures("from_idea.py")
    assert replay < 1e-6


@pytest.mark.skipif(not find_spec("gpaw"), reason="needs GPAW")
def test_gpaw():
    replay, potential, v_xc = figures("from_gpaw.py", "H2O", 20)
    assert replay < 1e-5 and max(potential, v_xc) < 5e-3
