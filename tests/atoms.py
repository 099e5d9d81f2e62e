"""Small molecules that several tests share."""

import numpy as np

import vkshpc

H2, PULSE = "H 0 0 -0.7; H 0 0 0.7", "0.05 * z * sin(0.6 * t)"
COARSE = {name: {"from": -4.1, "to": 4.3, "points": points} for name, points in zip("xyz", (9, 8, 11), strict=True)}


def molecule(atoms, basis, method="fci", stop=None, step=0.25, field=None, state=None, **more):
    """With a small grid for its pictures."""
    model = {"molecule": {"atoms": atoms, "basis": basis, "method": method, **more}, "grid": COARSE}
    model |= {} if stop is None else {"time": {"stop": stop, "step": step}}
    model |= {} if field is None else {"potential": {"external": field}}
    return model | (
        {} if state is None else {"electrons": {"state": dict(zip(("levels", "amplitudes"), state, strict=True))}}
    )


def solved(*given, **keywords):
    return vkshpc.invert(vkshpc.simulate(molecule(*given, **keywords)))


def on_axis(z):
    return np.stack([0 * z, 0 * z, z], -1)


def around(centres=(0,), size=1500):
    """Random points around places on the z axis, with weights that make sums into integrals."""
    random = np.random.default_rng(0)
    arms = random.normal(size=(size, 3))
    arms *= (random.gamma(2, 0.7, size) / np.linalg.norm(arms, axis=1))[:, None]
    points = arms + on_axis(random.choice(np.array(centres, float), size))
    distances = np.linalg.norm(points[:, None] - on_axis(np.array(centres, float)), axis=2)
    return points, 1 / (size * (np.exp(-distances / 0.7) / (4 * np.pi * 0.49 * distances)).mean(1))


def typical(values, weights):
    return np.sqrt(np.cov(values, aweights=weights, ddof=0))


def missed(errors, bars, weights):
    """The share of the electrons that are over three bars off."""
    return np.average(abs(errors - np.average(errors, weights=weights)) > 3 * bars, weights=weights)
