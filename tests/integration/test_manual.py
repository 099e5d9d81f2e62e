"""The commands and snippets of the README and the tutorials run as they are shown."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import codes
from support import ENVIRONMENT, ROOT, TIME_OUT, python


def shell(code, folder):
    """CI runs the make targets itself, and this runs in their environment already."""
    script = "\n".join(line for line in code.splitlines() if not line.startswith(("make ", "source ")))
    env = ENVIRONMENT | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "OMP_NUM_THREADS": "1",
    }
    quiet = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": TIME_OUT}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=env, **quiet)
    assert done.returncode == 0, script + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    ["README", *(f"docs/{name}" for name in ("tutorial", "wave_functions", "molecules", "functionals", "plots"))],
)
def test_the_page_runs_and_makes_its_pictures(tmp_path, page):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text := (ROOT / f"{page}.md").read_text(), re.DOTALL)
    for language, code in blocks:
        python("-c", code, cwd=tmp_path) if language == "python" else shell(code, tmp_path)
    made = [name for name in re.findall(r"pictures/(\w+\.\w+)", text) if any(name in code for _, code in blocks)]
    assert made and all((tmp_path / name).stat().st_size > 10_000 for name in made)


@pytest.mark.slow
@pytest.mark.peer
@pytest.mark.skipif(not (codes.HAS_ESPRESSO and codes.HAS_CP2K), reason="needs Quantum ESPRESSO and CP2K")
@pytest.mark.parametrize(
    "page, number, picture",
    [("molecules", 0, "qe_v_xc.png"), ("molecules", 1, "cp2k_v_xc.png"), ("crystals", 0, "silicon_bands.png")],
)
def test_the_recipes_for_other_programs_run(tmp_path, page, number, picture):
    shutil.copytree(ROOT / "examples" / "codes", tmp_path, dirs_exist_ok=True)
    shell(re.findall(r"```bash\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)[number], tmp_path)
    assert (tmp_path / picture).stat().st_size > 10_000


def test_every_example_is_in_the_gallery():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    assert not [path for path in (ROOT / "examples").glob("*.*") if f"(../examples/{path.name})" not in gallery]
