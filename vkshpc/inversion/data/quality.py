"""How good a trace is, judged from the history of a few of its grid points."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...parallel.backend import Array
from ...parallel.layout import Layout
from ...parallel.scramble import random_field
from ...space.polynomials import hermite_weights
from ..scales import EXACT, HARMLESS, NEGLIGIBLE, ROUND_OFF, SIGMAS, WEAK
from .stencil import Stencil

# Noise below this harms only if it is differentiated. Where n' and n'' are given, it may well be fast true motion.
UNAMPLIFIED = 1e-8
# Noise is measured by differences in time of this order.
DIFFERENCE_ORDER = 10
# Fewer frames or values than this do not show their noise.
FEW = 8
# Relative noise is measured above this share of the peak density.
MEASURED_FROM = 1e-2
# The particle number may stray this far from the occupations' sum, and is then renormalised.
DRIFT_LIMIT = 2e-3

# From the lightest smoothing to the heaviest.
STENCILS = [
    *(Stencil(width, 9) for width in (6, 8, 11)),
    *(Stencil(width, 7) for width in (11, 15, 20, 28, 40)),
    *(Stencil(40, degree) for degree in (5, 3)),
]


class SourceBasis(StrEnum):
    """That of the program which made a density, where the trace's Hamiltonian does not have it."""

    PLANE_WAVES = "plane waves"
    GAUSSIANS = "gaussians"
    ATOMIC = "atomic orbitals"
    COARSE = "gaussians on a coarse grid"
    CORRECTED = "gaussians, corrected"
    UNKNOWN = "unknown"  # one that shows only by the potential's ripples


@dataclass(frozen=True)
class Quality:
    """The noise on n is relative_noise * n + absolute_noise * max n, as standard deviations.

    `doubt` is the largest error of n'' / n where n is large: about the potential's error in
    Hartree. `coarse` says that this comes from the frames' spacing, not from noise. `jump` is the
    first frame that does not continue the ones before it. `disagreeing` lists the given time
    derivatives that are not those of the density, and are left out. `loss` is the share of the
    electrons that the source lost steadily. Below `reliable_from` of its peak, the density is smooth but not physical.

    With `shots`, each frame is a histogram of at least so many counts, and `counting` is the integral of its error for
    each electron. `frame_shots` has the counts of each frame, where they differ. Where the noise may be motion that
    the frames miss, `sure` is the part that is known to be noise.
    """

    relative_noise: float = 0.0
    absolute_noise: float = 0.0
    stencil: Stencil = STENCILS[0]
    doubt: float = 0.0
    coarse: bool = False
    jump: int | None = None
    disagreeing: tuple[int, ...] = ()
    loss: float = 0.0
    reliable_from: float = 0.0
    shots: int = 0
    counting: float = 0.0
    frame_shots: tuple[float, ...] = ()
    sure: tuple[float, float] | None = None
    sudden: tuple[float, ...] = ()  # the times at which the potential changes within one interval
    basis: SourceBasis | None = None
    hard_walls: bool = False  # whether the user has said that the edges of the box are real
    whole_ions: bool = False  # whether the trace has all terms of the source's pseudopotentials
    own_grid: bool = False  # whether vkshpc made the density, and so on this very grid

    @property
    def noise(self) -> float:
        return self.relative_noise + self.absolute_noise + self.counting

    @property
    def rounding(self) -> float:
        """The noise that can change a frame's total. That of a histogram is known."""
        return self.relative_noise + self.absolute_noise

    @property
    def density_error(self) -> float:
        """Roughly what the noise makes of the integral of |n - n_true|, for each electron."""
        return self.relative_noise + 10 * self.absolute_noise + self.counting


def sample_points(layout: Layout, density: Array, count: int) -> tuple[Array, ...]:
    """About `count` grid indices in adjacent pairs: half spread evenly, half where the density is."""
    size, positive = np.prod(layout.shape), np.maximum(density, 0)
    chance = count / 4 * (1 / size + positive / max(layout.total(positive), 1e-300))
    flat = layout.places
    chosen = flat[(random_field(layout, 0) + 0.5 < chance) & (flat < size - 1)]
    firsts = np.sort(np.concatenate(layout.team.collect(chosen)))
    return np.unravel_index(np.column_stack([firsts, firsts + 1]).ravel(), layout.shape)


def steady_loss(totals: Array, noise: float) -> float:
    """The share of the electrons that frames with these totals lose, if they keep losing them; or zero."""
    if not totals[0] > 0:
        return 0.0
    fall, rise = 1 - totals[-1] / totals[0], (totals - np.minimum.accumulate(totals)).max() / totals[0]
    return float(fall) if len(totals) > 2 and fall > max(NEGLIGIBLE, SIGMAS * noise, 4 * rise) else 0.0


def counted(layout: Layout, first: Array, quality: Quality, shots: int) -> Quality:
    """The quality with Poisson's noise in place of any other, if there are `shots`. `first` is the first frame."""
    if not shots:
        return quality
    counting = np.sqrt(2 / np.pi / shots) * layout.total(np.sqrt(first.clip(0) / layout.total(first)))
    return replace(quality, shots=shots, counting=float(counting), relative_noise=0.0, absolute_noise=0.0, sure=None)


def _difference_weights(times: Array, order: int) -> Array:
    """For each run of order + 1 frames, weights that cancel all polynomials of lower degree."""
    runs = sliding_window_view(times, order + 1)
    gaps = (runs[:, :, None] - runs[:, None, :]) / np.ptp(runs, axis=1)[:, None, None] + np.eye(order + 1)
    return 1 / gaps.prod(2)


def _first_jump(times: Array, samples: Array) -> int | None:
    """The first frame that a cubic through the four before it misses by far more than is usual."""
    if len(times) < 10:
        return None
    weights = _difference_weights(times, 4)
    misses = np.einsum("tk,tpk->tp", weights / weights[:, -1:], sliding_window_view(samples, 5, axis=0))
    sizes = abs(misses).sum(1) / abs(samples).sum(1).max()
    (suspects,) = np.nonzero(sizes > max(1e-3, 1e3 * np.median(sizes)))
    return int(suspects[0]) + 4 if len(suspects) else None


def _white_noise(times: Array, samples: Array) -> tuple[float, float, bool, bool]:
    """The relative and the absolute noise, from high differences in time.

    These also pick up motion that is too fast for the frames. The third value says that they surely have, since they
    are alike at neighbouring points. The fourth says that they may have, since their size does not follow the density
    as that of noise would.
    """
    order = min(DIFFERENCE_ORDER, len(times) - 2)
    weights = _difference_weights(times, order)
    runs = sliding_window_view(samples, order + 1, axis=0)
    rough = np.einsum("tk,tpk->tp", weights / np.linalg.norm(weights, axis=1, keepdims=True), runs)
    level, peak = abs(runs).max(2), samples.max()
    relative = rough / np.maximum(level, MEASURED_FROM * peak)
    dense = level > MEASURED_FROM * peak
    pairs = dense[:, ::2] & dense[:, 1::2]
    if not pairs.any():
        return 0.0, 0.0, False, False
    left, right = relative[:, ::2][pairs], relative[:, 1::2][pairs]
    coarse = bool(np.median(abs(left - right)) < 0.6 * np.median(abs(left + right)))

    def spread(values: Array) -> float:
        return float(np.quantile(abs(values), 0.8)) / 1.28

    faint = (level > 0) & (level <= np.quantile(level[level > 0], 0.25))
    top = spread(relative[level >= min(0.2 * peak, np.median(level[dense]))])
    absolute = spread(rough[faint]) / peak
    if coarse or absolute < 10 * top * level[faint].max() / peak:
        absolute = 0.0
    middle = (level > MEASURED_FROM**2 * peak) & ~dense
    excess = spread(rough[middle] / (np.hypot(top * level[middle], absolute * peak) + 1e-300)) if middle.any() else 1.0
    return top, absolute, coarse, coarse or excess > 3


def _probe_frames(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, 24).round().astype(int))


def _best_stencil(times: Array, samples: Array, noise: float) -> Stencil:
    """The heaviest smoothing that predicts left-out frames nearly as well as any, or to the noise."""
    scale = np.maximum(samples, MEASURED_FROM * samples.max())
    scores = []
    for stencil in STENCILS:
        misses = []
        for frame in _probe_frames(len(times) - 2) + 1:
            first, weights = stencil.weights(times, times[frame])
            fitted = weights[0] @ samples[first : first + weights.shape[1]]
            misses.append((fitted - samples[frame]) / scale[frame] / max(1 - weights[0, frame - first], 1e-9))
        scores.append(np.sqrt(np.mean(np.square(misses))))
    good = np.array(scores) <= max(1.05 * min(scores), 0.5 * noise)
    return STENCILS[np.flatnonzero(good)[-1]]


def _sudden_times(times: Array, samples: Array) -> tuple[float, ...]:
    """Those at which the potential jumps or has a kink, if the frames show that it is smooth in between.

    A high difference then stands far out in just those runs of frames that hold the time.
    """
    if len(times) < 3 * DIFFERENCE_ORDER:
        return ()
    weights = _difference_weights(times, DIFFERENCE_ORDER)
    runs = sliding_window_view(samples, DIFFERENCE_ORDER + 1, axis=0)
    sizes = abs(np.einsum("tk,tpk->tp", weights / np.linalg.norm(weights, axis=1, keepdims=True), runs)).sum(1)
    around, reach = np.pad(sizes, DIFFERENCE_ORDER), DIFFERENCE_ORDER // 2 + 1
    near = sliding_window_view(around, 2 * DIFFERENCE_ORDER + 1)
    beside = np.maximum(near[:, : DIFFERENCE_ORDER - reach].max(1), near[:, reach - DIFFERENCE_ORDER :].max(1))
    sudden = (sizes == near.max(1)) & (WEAK * sizes > np.maximum(beside, np.median(sizes)))
    sudden &= sizes > HARMLESS * abs(samples).sum(1).max()
    # At the ends of a trace, a steady rise would look the same.
    middles = sliding_window_view(
        np.pad(times[DIFFERENCE_ORDER // 2 :][: len(sizes)], DIFFERENCE_ORDER, "edge"), 2 * DIFFERENCE_ORDER + 1
    )
    return tuple(float(np.average(middles[k], weights=near[k])) for k in 2 + np.flatnonzero(sudden[2:-2]))


def _doubt(times: Array, samples: Array, stencil: Stencil, derivative: int, sudden: tuple[float, ...]) -> float:
    """How much n'' / n changes at most with the degree of the fit; `samples` is (2, frames, points).

    Fits across a `sudden` change do not count.
    """
    lower = Stencil(stencil.half_width, max(min(stencil.degree, len(times) - 1) - 2, 0))
    frames, changes = _probe_frames(len(times) - 1), []
    for time in (times[0], *(times[frames] + times[frames + 1]) / 2, times[-1]):
        (first, fine), (_, rough) = stencil.weights(times, time), lower.weights(times, time)
        if any(times[max(first - 1, 0)] < each < times[: first + fine.shape[1] + 1][-1] for each in sudden):
            continue
        change = (fine - rough)[derivative] @ samples[1, first : first + fine.shape[1]]
        changes.append(abs(change).sum() / abs(samples[0]).sum(1).max())
    return float(max(changes, default=1.0))


def _disagrees(times: Array, density: Array, derivative: Array, order: int, noise: float) -> bool:
    """Whether a given derivative differs from the density's own by more than a fit can be blamed for."""
    fine, rough, misses, doubts = STENCILS[0], Stencil(STENCILS[0].half_width, STENCILS[0].degree - 2), 0.0, 0.0
    margin = min(fine.half_width, (len(times) - 1) // 2)
    for frame in _probe_frames(len(times) - 2 * margin) + margin:
        (first, weights), (_, lower) = fine.weights(times, times[frame]), rough.weights(times, times[frame])
        values = density[first : first + weights.shape[1]]
        misses += abs(weights[order] @ values - derivative[frame]).sum()
        doubts += abs((weights - lower)[order] @ values).sum()
        doubts += max(noise, ROUND_OFF) * np.linalg.norm(weights[order]) * abs(density[frame]).sum()
        doubts += HARMLESS * abs(density[frame]).sum()
    return misses > SIGMAS * doubts


def _unforeseen(times: Array, samples: Array) -> float:
    """The share of the density that n, n' and n'' of the four nearest frames do not predict.

    Noise cannot be predicted, so this is an upper bound on it. Fast motion mostly can be.
    """
    misses, total = 0.0, 0.0
    for frame in _probe_frames(len(times) - 4) + 2:
        near = frame + np.array([-2, -1, 1, 2])
        predicted = np.einsum("fo,fop->p", hermite_weights(times[near], times[frame])[0], samples[near])
        misses, total = misses + abs(predicted - samples[frame, 0]).sum(), total + abs(samples[frame, 0]).sum()
    return misses / total


def assess(times: Array, samples: Array, orders: tuple[int, ...], rounding: tuple[float, float]) -> Quality:
    """`samples` is (frames, orders, points), from `sample_points`; `rounding` is a lower bound on the noise."""
    density = samples[:, 0]
    if len(times) == 1 or not density.any():
        return Quality(*rounding) if sum(rounding) >= EXACT else Quality()
    jump = _first_jump(times, density)
    if jump is not None and jump > DIFFERENCE_ORDER:
        times, samples, density = times[:jump], samples[:jump], density[:jump]
    relative, absolute, coarse, moving = _white_noise(times, density) if len(times) >= FEW else (0.0, 0.0, True, True)
    judged = [*enumerate(orders)][1:] if len(times) > DIFFERENCE_ORDER else []
    noise = relative + absolute + sum(rounding)
    disagreeing = tuple(order for row, order in judged if _disagrees(times, density, samples[:, row], order, noise))
    samples = samples[:, [order not in disagreeing for order in orders]]
    orders = tuple(sorted({*orders} - {*disagreeing}))
    if len(orders) == 3 and (
        coarse or relative + absolute < UNAMPLIFIED or _unforeseen(times, samples) < (relative + absolute) / 3
    ):
        relative = absolute = 0.0
    relative, absolute = max(relative, rounding[0]), max(absolute, rounding[1])
    if relative + absolute < EXACT:
        relative = absolute = 0.0
    stencil = STENCILS[0]
    if relative + absolute and len(times) >= FEW:
        stencil = _best_stencil(times, density, relative + absolute)
    sudden = _sudden_times(times, density)
    doubt = _doubt(times, np.array([density, samples[:, -1]]), stencil, 2 - orders[-1], sudden)
    # A fit of lower degree shares much of the error that wide spacing causes.
    doubt *= 10 if coarse else 1
    return Quality(
        relative, absolute, stencil, doubt, coarse, jump, disagreeing, sure=rounding if moving else None, sudden=sudden
    )
