"""Messages and outputs that must not mislead."""

import numpy as np
import pytest

import vkshpc
from support import pair
from vkshpc.analysis.run_warnings import horizon
from vkshpc.pictures.view import Look, Shown, View
from vkshpc.storage.hdf5 import Arrays

PROPAGATE = "propagate", "helium", "--xc", "exact-exchange", "--stop", 0.1


def test_resume_replaces_only_the_runs_own_picture(command, tmp_path):
    words = *PROPAGATE, "-o", tmp_path / "new.h5", "--resume", "--plot", (picture := tmp_path / "mine.png")
    picture.write_text("an earlier figure")
    assert "exists already" in command(*words, status=2).err and picture.read_text() == "an earlier figure"
    picture.unlink()
    for _ in range(2):
        assert f"wrote {picture}" in command(*words).err


def test_a_picture_needs_a_name_of_its_own(command, tmp_path):
    both = tmp_path / "both.png"
    assert "of its own" in command(*PROPAGATE, "-o", both, "--plot", both, "--overwrite", status=2).err


def test_a_thinned_field_gets_a_warning(caplog):
    trace = vkshpc.simulate(pair(points=25))
    for every in (None, 5):
        caplog.clear()
        vkshpc.propagate(vkshpc.invert(trace, error_bars=False, store_every=every), "exact-exchange")
        assert ("v_ext is interpolated" in caplog.text) == bool(every)


def test_the_warnings_of_a_batch_name_their_result(command, trace_file, tmp_path):
    said = command(
        "invert", trace_file, "--static", "--stop", 0.01, "-o", tmp_path / "all", "-q", "--error-bars", "off"
    )
    lines = said.err.splitlines()
    assert len(lines) >= 2 and all(line.startswith(f"warning: {tmp_path / 'all'}/trace.0") for line in lines)


@pytest.mark.parametrize("usual", [0.0, 0.03, 0.2])
def test_a_breakdown_is_dated_from_its_onset(usual):
    (data := Arrays())["time"] = time = np.linspace(0, 20, 101)
    data["diagnostics/unresolved"] = np.clip(usual + (time - 15.6), usual, 1)
    assert 15.5 < horizon(data, "") < 16


def test_a_part_of_v_xc_is_drawn_without_its_constant(singlet):
    drawn = View(singlet, Look(["v_c"]), 1).values(Shown("v_c"), [0])[0]
    known = np.isfinite(drawn)
    assert abs(np.average(drawn[known], weights=singlet.density[0][known])) < 1e-12
    assert np.ptp((drawn - singlet.read("v_c")[0])[known]) < 1e-12


@pytest.mark.parametrize("name", ["0.5*sr_hf+pbe", "lr_hf(0.3)+lda", "0.2*hf+0.8*b88,lyp", "rsh(0.3,1,-1)+b88"])
def test_a_name_with_exact_exchange_is_refused(singlet, name):
    with pytest.raises(vkshpc.InputError, match="no local potential"):
        vkshpc.compare(singlet, name)
