"""Short pulses and jumps, whose effect on a harmonic trap's dipole is known, and sizes that cannot be meant."""

import numpy as np
import pytest

import vkshpc
from support import box, hubbard, pair


def trap(field, **more):
    return {
        "grid": box((-7, 7, 41)),
        "time": {"stop": 1.5, "step": 0.1},
        "potential": {"external": f"x^2 / 2 + x * {field}"},
        "electrons": {"occupations": [1]},
    } | more


def gaussian(width, at=1.04):
    return f"{0.1 / width} * exp(-((t - {at}) / {width})^2)", -0.1 * np.pi**0.5 * np.exp(-(width**2) / 4) * np.sin(
        1.5 - at
    )


FIELDS = [
    gaussian(0.005),
    gaussian(3e-4, 0.5321),
    ("0.3 * step(t - 0.7777)", -0.3 * (1 - np.cos(1.5 - 0.7777))),
    ("0.3 * step(t - 0.7)", -0.3 * (1 - np.cos(0.8))),
    ("9 * step(t - 0.611) * step(0.613 - t)", -9 * (np.cos(1.5 - 0.613) - np.cos(1.5 - 0.611))),
]


@pytest.mark.parametrize("field, dipole", FIELDS)
def test_simulate_feels_what_falls_between_frames(field, dipole):
    trace = vkshpc.simulate(trap(field))
    assert trace.density[-1] @ trace.axes[0] * 0.35 == pytest.approx(dipole, abs=1e-8)


@pytest.mark.parametrize("field, dipole", FIELDS[:3])
def test_propagate_does_too(field, dipole):
    trace = vkshpc.propagate(trap(field, interaction={"form": "none"}), lambda state: 0 * state.density)
    assert trace.density[-1] @ trace.axes[0] * 0.35 == pytest.approx(dipole, abs=1e-4)


def test_a_molecule_does_too():
    """A kick this short is the same whatever its width."""
    pytest.importorskip("pyscf")
    model = {"molecule": {"atoms": "He 0 0 0", "basis": "cc-pvdz", "method": "hf"}, "time": {"stop": 0.4, "step": 0.2}}
    pulses = (f"z * {gaussian(width, 0.13)[0]}" for width in (2e-3, 3e-4))
    wide, narrow = (vkshpc.simulate(model | {"potential": {"external": each}}).dipole[-1, 2] for each in pulses)
    assert abs(wide) > 1e-2 and narrow == pytest.approx(wide, rel=1e-3)


@pytest.mark.slow
def test_a_chain_of_over_64_sites():
    model = hubbard(68, 3, 0, stop=0, hopping=1) | {"potential": {"external": "-0.3 * x"}}
    levels = np.linalg.eigvalsh(np.diag(-0.3 * np.arange(1, 69)) - np.eye(68, k=1) - np.eye(68, k=-1))
    assert vkshpc.simulate(model).attributes["initial_energy"] == pytest.approx(levels[:2] @ [2, 1], abs=1e-8)


@pytest.mark.parametrize(
    "attempt, words",
    [
        (lambda: vkshpc.simulate(hubbard(600, 600)), "placements"),
        (lambda: vkshpc.simulate(hubbard(40, 20)), "memory"),
        (lambda: vkshpc.simulate(trap("0", time={"stop": 1e12, "step": 1e11})), "check the unit"),
        (lambda: vkshpc.propagate(pair(), "exact-exchange", step=1e-12), "longer one"),
        (lambda: vkshpc.propagate(pair(stop=1e12, step=1e11), "exact-exchange"), "check the unit"),
    ],
)
def test_absurd_sizes(attempt, words):
    with pytest.raises(vkshpc.InputError, match=words):
        attempt()


@pytest.mark.parametrize("spacing", [1e300, 1e9, 1e-17, 1e-300])
def test_absurd_spacings_of_frames(line, spacing):
    trace = vkshpc.Trace(line.density[:12], line.axes, spacing * np.arange(12), occupations=[2, 1])
    with pytest.raises(vkshpc.InputError, match="check the unit"):
        vkshpc.invert(trace)
