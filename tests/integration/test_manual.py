"""The commands and snippets of the README and the tutorials run as they are shown."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ENVIRONMENT, ROOT, TIME_OUT, python


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/molecules.md"])
def test_the_page_runs(tmp_path, page):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    env = ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks:
        if language == "python":
            python("-c", code, cwd=tmp_path)
            continue
        # CI runs the make targets itself, and this test runs in their environment already.
        script = "\n".join(line for line in code.splitlines() if not line.startswith(("make ", "source ")))
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIME_OUT,
        )
        assert done.returncode == 0, script + done.stderr
    assert (tmp_path / "v_xc.png").stat().st_size > 10_000


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        page.parent / target for page in pages for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text())
    ]
    assert links and not [link for link in links if not link.exists()]
