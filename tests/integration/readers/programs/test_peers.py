import re
from importlib.util import find_spec

import pytest

from support import ROOT, program, python

pytestmark = [pytest.mark.peer, pytest.mark.slow]


def figures(folder, script, *words):
    printed = python(ROOT / "examples" / script, *words, cwd=folder).stdout
    return [float(value) for value in re.findall(r"(?:replay|potential|v_xc|density) (\d\S+)", printed)]


@pytest.mark.skipif(not find_spec("iDEA"), reason="needs iDEA-latest")
def test_idea(tmp_path):
    (replay,) = figures(tmp_path, "from_idea.py")
    assert replay < 1e-6


@pytest.mark.skipif(not find_spec("gpaw"), reason="needs GPAW")
def test_gpaw(tmp_path):
    replay, potential, v_xc, density = figures(tmp_path, "from_gpaw.py", "H2O", 20)
    assert replay < 1e-5 and max(potential, v_xc) < 5e-3 and density < 1e-4


@pytest.mark.skipif(not find_spec("gpaw"), reason="needs GPAW")
def test_gpaws_default_calculator_fresh_and_restarted(tmp_path):
    found = dict(map(str.split, program("gpaw_ground_state.py", tmp_path / "water.gpw").stdout.splitlines()))
    assert float(found["potential"]) < 1e-4 and float(found["restart"]) < 1e-10 and float(found["correlation"]) < 0.02
