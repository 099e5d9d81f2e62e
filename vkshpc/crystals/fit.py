"""The potential whose ground state has a crystal's density, to within its noise.

The unknowns are the amplitudes of the stars, which symmetry makes few. So the response is a dense matrix, from which
the likeliest prior and the error bars follow without sampling. The steps are Gauss and Newton's, and Anderson's mixing
makes up for the matrix's approximation.
"""

from typing import NamedTuple

import numpy as np

from ..inversion.anderson import Anderson
from ..inversion.ground_state.newton import Iterate
from ..inversion.scales import MOST_CORRECTIONS, RESOLVED_ERROR, ROUGH, SIGMAS, TRIES, WEAK
from ..parallel.backend import Array, logged
from .bands import Filling, Ground
from .noise import whitening
from .posterior import Linearised
from .prior import DECAY, DOUBTED_DECAY, spectrum
from .response import response

# At most so many stars are fitted, since the work grows with their cube. Shorter waves are left to the prior.
MOST_STARS = 2000
# Programs build the ions' potential by their own tables and integrals. Two differ by up to this, in Hartree.
IONS_ERROR = 1e-4


class Channel(NamedTuple):
    """The whole fields of one spin channel. The `density` and its `scatter` count the electrons at each point.

    The potential is its prior `mean`, a mixture of `shapes`, and a smooth field of up to the `largest` size.
    """

    density: Array
    scatter: Array
    mean: Array
    shapes: Array
    largest: float


class Fitted(NamedTuple):
    """`excess` is the misfit over the noise. `step` is the typical size of one more, or 0 if it has settled."""

    potential: Array
    ground: Ground
    excess: float
    step: float
    steps: int
    amplitudes: Array
    data: Array  # those of the last linear problem


class Doubt(NamedTuple):
    """The error of a potential, as independent samples of one standard deviation.

    The `deviations` are rows among the stars, and the `biases` whole fields. `unseen` is the variance of all else.
    """

    deviations: Array
    biases: Array
    unseen: float


class Fit:
    def __init__(self, filling: Filling, channel: Channel) -> None:
        self.filling, self.channel, self._team, stars = filling, channel, filling.bands.team, filling.stars
        self._stars, self._count = stars, min(len(stars.squares), MOST_STARS)
        operations = filling.bands.crystal.operations
        self._white = whitening(self._team, stars, operations, channel.density, channel.scatter, self._count)
        self._shapes = stars.amplitudes(channel.shapes, self._count)
        self._weights = (density := stars.symmetrised(channel.density).clip(0)) / density.sum()
        self._matrix = np.empty((0, 0))

    def _change(self, amplitudes: Array) -> Array:
        field, mixture = np.split(amplitudes, [self._count])
        return self._stars.fields(field) + np.tensordot(mixture, self.channel.shapes, 1)

    def _in_stars(self, amplitudes: Array) -> Array:
        return np.asarray(amplitudes[: self._count] + amplitudes[self._count :] @ self._shapes)

    def centred(self, fields: Array) -> Array:
        """With a mean of zero over the electrons."""
        return np.asarray(fields - np.tensordot(fields, self._weights, 3)[..., None, None, None])

    def typical(self, field: Array) -> float:
        return float(np.sqrt(np.vdot(self._weights, self.centred(field) ** 2)))

    def _misses(self, ground: Ground) -> Array:
        """Of each star, in electrons."""
        return self._stars.amplitudes(ground.density - self.channel.density, self._count) * ground.density.size

    def _mixed(self, steps: list[Array], history: list[tuple[Array, Array]]) -> Array:
        """Steps count by what they do to the density, which is put in front of each."""
        count = self._count
        mix = Anderson(TRIES, np.arange(count + len(steps[0])) < count, self.filling.bands.solo)
        for (amplitudes, _), step in zip(history, steps, strict=True):
            better = mix(np.pad(amplitudes, (count, 0)), np.append(self._matrix @ self._in_stars(step), step))
        return better[count:]

    def _linearised(self, power: int, shapes: int) -> Linearised:
        return Linearised(self._matrix, spectrum(self._stars.squares[: self._count], power), self._shapes[:shapes])

    @logged("VksGroundState")
    def solve(self, iterate: Iterate) -> Fitted:
        """The `iterate` holds the amplitudes, for a run that is stopped."""
        team, electrons, tried = self._team, self.channel.density.sum(), list[tuple[float, Fitted]]()
        amplitudes = np.zeros(self._count + len(self._shapes)) if iterate.potential is None else iterate.potential
        ground, tolerance, made_at = None, ROUGH, None
        for number in range(1, MOST_CORRECTIONS + 1):
            potential = self.channel.mean + self._change(amplitudes)
            ground = self.filling.ground(potential, tolerance, ground)
            error = team.max(abs(self._stars.fields(misses := self._misses(ground))).mean() / electrons)
            if made_at is None or team.max(self.typical(potential - made_at)) > RESOLVED_ERROR:
                self._matrix = self._white @ response(self.filling, ground, potential, self._count)
                linear = team.agreed(self._linearised, DECAY, len(self._shapes))
                made_at, variances, history = potential, None, list[tuple[Array, Array]]()
            data = (misses := self._white @ misses) + self._matrix @ self._in_stars(amplitudes)
            # Far from the answer, the matrix's own error counts as noise.
            least = max(1.0, np.mean((WEAK * SIGMAS * misses) ** 2))
            variances = team.agreed(linear.likeliest, data, least, self.channel.largest, variances)
            # The past steps are taken anew, under the present variances.
            history = [*history, (amplitudes, data)][-TRIES:]
            steps = [linear.mean(past, variances) - start for start, past in history]
            size, effect = self.typical(self._change(steps[-1])), self._matrix @ self._in_stars(steps[-1])
            found = Fitted(potential, ground, np.sqrt(variances.noise), size, number, amplitudes, data)
            if team.max(float(min(effect @ effect / np.mean(misses**2), size / (WEAK * IONS_ERROR)))) < 1:
                return found._replace(step=0.0)
            tried = [min([*tried, (error, found)], key=lambda each: each[0])]
            step = team.agreed(self._mixed, steps, history) - amplitudes
            share = team.agreed(min, 1, 2 * RESOLVED_ERROR / self.typical(self._change(step)))
            iterate.potential = amplitudes = amplitudes + share * step
            tolerance = float(np.clip(ROUGH * error, 1e-10, ROUGH))
            team.pulse(f"density error {error:.1e}")
        return tried[0][1]._replace(steps=number)

    def _doubt(self, fitted: Fitted, shapes: int) -> Doubt:
        """The error that is to be expected if v_xc is rougher than the fit assumes."""
        waves, linear = self._stars.waves, self._linearised(DOUBTED_DECAY, shapes)
        variances = linear.likeliest(fitted.data, 1.0, self.channel.largest)
        mean = np.pad(linear.mean(fitted.data, variances), (0, len(self._shapes) - shapes))
        # The other waves have the symmetry too, which leaves fewer of them.
        others = spectrum(waves.squares[waves.squares > self._stars.squares[self._count - 1]], DOUBTED_DECAY).sum()
        unseen = variances.noise * variances.field * others * len(self._stars.squares) / waves.sphere.sum()
        field, mixtures = linear.deviations(variances)
        mixtures = np.pad(mixtures, ((0, 0), (0, len(self._shapes) - shapes)))
        return Doubt(field, self.centred(np.array([*map(self._change, [mean - fitted.amplitudes, *mixtures])])), unseen)

    def doubt(self, fitted: Fitted) -> Doubt:
        """Three bars also cover the error that is to be expected without any gradient corrections."""
        own, plain = self._doubt(fitted, len(self._shapes)), self._doubt(fitted, 0)
        deviations = np.concatenate([own.deviations, plain.deviations / SIGMAS])
        biases = np.concatenate([own.biases, plain.biases / SIGMAS])
        return Doubt(deviations, biases, own.unseen + plain.unseen / SIGMAS**2 + IONS_ERROR**2 + fitted.step**2)

    def bars(self, doubt: Doubt) -> Array:
        own = self._stars.batches(doubt.deviations[self._team.rank :: self._team.size])
        squares = sum(((self.centred(each) ** 2).sum(0) for each in own), np.zeros(self._weights.shape))
        return np.asarray(np.sqrt(self._team.sum(squares) + (doubt.biases**2).sum(0) + doubt.unseen))

    def bar_of(self, doubt: Doubt, density: Array) -> float:
        """That of the potential's integral with a density, such as the difference of two states'."""
        seen = doubt.deviations @ self._stars.amplitudes(density, self._count) * density.size
        return float(np.linalg.norm([*seen, *np.tensordot(doubt.biases, density, 3), IONS_ERROR]))
