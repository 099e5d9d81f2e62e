"""The benchmarks reach below the public API, so a change there can break them unseen."""

import json

import vkshpc
from support import ROOT, python, shaken


def test_every_section_loads():
    printed = python(ROOT / "benchmarks" / "run.py", "--help").stdout
    assert "traffic" in printed


def test_the_probe_counts_the_work_of_a_step(tmp_path):
    vkshpc.simulate(shaken(3, stop=0.08)).save(tmp_path / "trace.h5")
    found = json.loads(python(ROOT / "benchmarks" / "probe.py", tmp_path / "trace.h5", "off", "inf", ranks=2).stdout)
    for name in ("h_products", "VksKProduct", "VksCycle", "VksPropagate", "bytes", "messages", "memory", "estimate"):
        assert len(found[name]) == 2, name
        assert min(found[name]) > 0, name
