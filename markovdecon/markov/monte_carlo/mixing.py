"""Whether a process forgets its start, as far as paths can show it.

Half of the paths first take a run of the rarest steps, so they start from states that are possible but
that no sample would reach. All must then come to look alike: their means may differ from path to path no
more than their batches do within a path (Gelman and Rubin, 1992), and must show no trend.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, PHASE, REALS
from markovdecon.markov.stepping.paths import RAREST, drawn_starts, forced_walk, random_walk, states_at
from markovdecon.markov.stepping.steps import Origin, Steps
from markovdecon.symbolic.cells import polynomial_roots

# With so many paths and batches, the variances between and within paths are each known to a quarter.
PATHS, _BATCHES = 32, 8
# Each try is so much longer than the last that those before it cost little. The longest takes seconds.
_LENGTHS = (2**11, 2**14, 2**17, 2**20)
# A run of rare steps gets well past the states that a sample visits, yet is undone within the first length.
_FORCED_STEPS = 48
# In interquartile ranges. Tails that fall exponentially end before this.
_FARTHEST_DRAW = 100
# A path that takes longer to recover from one rare step is taken never to.
_LONGEST_RECOVERY = 20_000
# The square of a larger state would soon overflow.
_OVERFLOWING = 1e140


class Visits(NamedTuple):
    """A sample of states, and for each the place in the word of the step that leaves it."""

    states: np.ndarray
    times: np.ndarray


class Settled(NamedTuple):
    """The ends of independent paths that have forgotten their start, after ``length`` steps or more."""

    ends: np.ndarray
    length: int
    visits: Visits


def repeated(word: np.ndarray, length: int) -> np.ndarray:
    """The word repeated whole, to at least the given length."""
    return np.tile(word, -(-length // len(word)))


def _extremes(noise: Noise) -> np.ndarray:
    """The noise's cells, cut where a heavy tail would throw a path further than it can come back from."""
    low, middle, high = noise.quantiles()(np.array([0.25, 0.5, 0.75]))
    return noise.cells(RAREST).clip(*(middle + _FARTHEST_DRAW * (high - low) * np.array([-1, 1])))


def _forced_start(steps: Steps, start: np.ndarray, word: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The end of a run of steps that favour one move and one tail of the noise."""
    word = repeated(word, _FORCED_STEPS)
    edges = [_extremes(noise) for noise in steps.noises]
    side, choice = rng.integers(2), rng.random()
    # Some runs keep to one extreme, and others wander among all of them.
    wandering = rng.random(len(word)) < rng.choice([0.0, 0.0, 0.3, 1.0])
    sides = np.where(wandering, rng.integers(2, size=len(word)), side)
    shares = np.where(wandering, rng.random(len(word)), 0.999)
    draws = [
        np.interp(0.5 + (2 * way - 1) * share / 2, np.linspace(0, 1, len(edges[kernel])), edges[kernel])
        for kernel, way, share in zip(word, sides, shares, strict=True)
    ]
    choices = np.where(wandering, rng.random(len(word)), choice)
    return forced_walk(steps, start, word, choices, np.array(draws), evenly=True).states[-1]


def look_alike(features: np.ndarray, batch_length: int) -> bool:
    """``features`` holds means of bounded functions, by path, batch and function."""
    between = features.mean(axis=1).var(axis=0, ddof=1) * _BATCHES
    within = features.var(axis=1, ddof=1).mean(axis=0)
    trends = np.subtract(*(half.mean(axis=1) for half in np.split(features, 2, axis=1)))
    # A cycle that does not fit a batch evenly leaves a trace, which is no trend.
    allowed = 4.5 * trends.std(axis=0, ddof=1) / np.sqrt(len(trends)) + 0.1 / batch_length
    return bool((between <= 2 * within + 1e-18).all() and (np.abs(trends.mean(axis=0)) <= allowed).all())


def batch_features(columns: np.ndarray, phases: int) -> np.ndarray:
    """Batch means of bounded functions that together tell where the paths are."""
    low, middle, high = np.quantile(columns, [0.1, 0.5, 0.9], axis=(0, 1))
    spread = np.maximum(high - low, 1e-6 * (1 + np.abs(middle)))
    bounded = np.arctan((columns - middle) / spread)
    in_phase = [columns[..., PHASE : PHASE + 1] == phase for phase in range(min(phases, 16))]
    parts = (bounded, bounded**2, *in_phase)
    by_batch = [part.reshape(len(part), _BATCHES, -1, part.shape[-1]).mean(axis=2) for part in parts]
    return np.concatenate(by_batch, axis=-1)


def _have_recovered(samples: np.ndarray) -> bool:
    """Whether each path begins near the states that are visited later. A forced one may still be falling."""
    later = samples[:, samples.shape[1] // 2 :, LEVEL:-1]
    low, high = later.min(axis=(0, 1)), later.max(axis=(0, 1))
    slack = high - low + 1e-6 * (1 + np.abs(high))
    return bool((np.abs(samples[:, 0, LEVEL:-1] - (low + high) / 2) <= slack).all())


def _keep_apart(samples: np.ndarray) -> bool:
    """Whether each path keeps to states of its own, as on a lattice or where a quantity is conserved.

    Under one law, a late state is as near to the early ones of another path as to those of its own.
    """
    reals, half = samples[..., REALS:-1], samples.shape[1] // 2
    reals = reals / (
        np.ptp(np.quantile(reals, [0.1, 0.9], axis=(0, 1)), axis=0)
        + 1e-3 * (1 + np.abs(reals).mean(axis=(0, 1)))
    )
    early, late = reals[:, : half : 1 + half // 512], reals[:, half :: 1 + half // 32]
    own, other = (
        np.abs(late[:, :, None] - states[:, None]).sum(axis=-1).min(axis=-1)
        for states in (early, np.roll(early, 1, axis=0))
    )
    # Nearer than 1e-7, states may differ by rounding alone.
    is_nearer = (own < other) & (other > 1e-7)
    return bool(
        (is_nearer & (own < other / 1000)).mean() > 0.1 or (is_nearer.mean(axis=1) > 0.95).mean() > 0.25
    )


def settle(steps: Steps, origin: Origin, word: np.ndarray, rng: np.random.Generator) -> Settled:
    """Walk along the repeated word until the start is forgotten, or refuse."""
    ends = drawn_starts(steps, origin, PATHS, rng)
    for path in range(0, PATHS, 2):
        typical = random_walk(steps, ends[path], repeated(word, 16), rng).states[-1]
        ends[path] = _forced_start(steps, typical, word, rng)
    spreads = []
    for length in _LENGTHS:
        # Batches hold whole words, so that they are alike.
        batch = len(repeated(word, length // 2 // _BATCHES))
        kept = min(batch, max(8192 // ends.shape[1], 64), 1024)
        samples = np.empty((PATHS, _BATCHES * kept, ends.shape[1] + 1))
        times = np.concatenate(
            [k * batch + np.sort(rng.choice(batch, kept, replace=False)) for k in range(_BATCHES)]
        )
        for path in range(PATHS):
            # A lead of random length keeps a periodic process from moving in step on all paths.
            lead = len(repeated(word, _BATCHES * batch + int(rng.integers(length // 8))))
            states, costs = states_at(steps, ends[[path]], word, lead + np.r_[times, _BATCHES * batch], rng)
            samples[path], ends[path] = (
                np.c_[states[0, :-1], np.nan_to_num(costs[0, :-1])].clip(-1e150, 1e150),
                states[0, -1],
            )
        is_finite = (np.abs(samples[..., LEVEL:-1]) < _OVERFLOWING).any(axis=1).all()
        are_apart = is_finite and len({state.reals for state in origin}) > 1 and _keep_apart(samples[1::2])
        if (
            is_finite
            and not are_apart
            and _have_recovered(samples)
            and look_alike(batch_features(samples, len(steps.coordinates.phases)), batch)
        ):
            visited = np.concatenate(samples[..., :-1])
            return Settled(ends, length, Visits(visited, np.tile(times % len(word), PATHS)))
        spreads.append(np.quantile(np.abs(samples[1::2, :, LEVEL:-1]), 0.9, axis=(0, 1)))
        if len(word) * _BATCHES > _LENGTHS[-1] or (spreads[-1] > _OVERFLOWING).any():
            break
    raise _refusal(steps, np.array(spreads), bool(are_apart))


def _refusal(steps: Steps, spreads: np.ndarray, are_apart: bool) -> Exception:
    """``spreads`` says how far out the unforced paths were, by length and coordinate."""
    space, unbounded = steps.coordinates.space, ~np.isfinite(steps.coordinates.limits[:, LEVEL:]).all(axis=0)
    symbols = [space.integer and space.integer.symbol, *(chart.symbol for chart in steps.coordinates.charts)]
    is_spreading = len(spreads) > 2 and (spreads[-2:] > 1.7 * spreads[-3:-1]).all(axis=0)
    growing = unbounded & (is_spreading | (spreads[-1] > _OVERFLOWING))
    if growing.any():
        return InvariantLawError(
            f"paths wander ever further in {symbols[growing.argmax()]}, and are not seen to come back"
        )
    if are_apart:
        return InvariantLawError(
            f"no one invariant law is found: for {_LENGTHS[-1]:,} steps, paths from different states keep to "
            "states of their own, as they do on a lattice or if a quantity is conserved"
        )
    return AccuracyError(
        f"paths from different states still differ after {_LENGTHS[-1]:,} steps: the process mixes too "
        "slowly, or has more than one invariant law"
    )


def require_return(steps: Steps, settled: Settled, word: np.ndarray, rng: np.random.Generator) -> None:
    """Refuse a process that is not seen to come back from far away, if it can get there."""
    visited, start = settled.visits.states, settled.ends[1]
    is_confined = all(noise.is_bounded() for noise in steps.noises)
    if is_confined and np.ptp(visited[:, LEVEL]):
        forced = [_forced_start(steps, start, word, rng)[LEVEL] for _ in range(PATHS)]
        is_confined = np.ptp(np.r_[forced, visited[:, LEVEL]]) < _FORCED_STEPS / 2
    if is_confined:
        return
    if np.ptp(visited[:, LEVEL]):
        require_drift_back(steps, start, word, max(4 * settled.length, 50_000), rng)
    for column, place in _outposts(steps, visited):
        far = start.copy()
        far[column] = place
        if not _heads_back(steps, far, column, visited[:, column], word, rng):
            raise AccuracyError(
                f"no invariant law is vouched for: from {steps.coordinates.describe(far)}, the process is "
                "not seen to come back"
            )


def _outposts(steps: Steps, visited: np.ndarray) -> list[tuple[int, float]]:
    """Values of one coordinate, beyond the visited ones, from which a trap would show: past each border."""
    places = {(LEVEL, side * 2.0**14) for side in (-1, 1)}
    for column, symbol in enumerate((LEVEL_SYMBOL, *steps.coordinates.symbols), LEVEL):
        own = (border for border in steps.borders if border.free_symbols == {symbol})
        roots = [float(root) for border in own for root in polynomial_roots(border, symbol) or []]
        for root, side in product(roots, (-1, 1)):
            places.add(
                (column, round(root) + side if column == LEVEL else root + side * 1e-6 * (1 + abs(root)))
            )
    low, high, (least, most) = visited.min(axis=0), visited.max(axis=0), steps.coordinates.limits
    # A bounded or a fixed coordinate may well be unable to get there.
    return [
        (k, place)
        for k, place in sorted(places)
        if low[k] < high[k]
        and ((place < low[k] and least[k] == -np.inf) or (place > high[k] and most[k] == np.inf))
    ]


def _heads_back(
    steps: Steps,
    state: np.ndarray,
    column: int,
    usual: np.ndarray,
    word: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Whether a coordinate gets to its ``usual`` values, or at least nearer to them in each of many legs."""
    low, high, nearest = usual.min(), usual.max(), np.inf
    for length in (256, *[2**17] * 16):
        states = random_walk(steps, state, repeated(word, length), rng).states
        distance = np.maximum(low - states[:, column], states[:, column] - high).min()
        if distance <= 0 or distance >= nearest:
            return bool(distance <= 0)
        state, nearest = states[-1], distance
    return True


def require_drift_back(
    steps: Steps, start: np.ndarray, word: np.ndarray, length: int, rng: np.random.Generator
) -> None:
    """Refuse unless paths of this length, from the start moved to far levels, end nearer to 0."""
    sides = np.array([-1, 1])[np.isinf(steps.coordinates.limits[:, LEVEL])]
    for level in np.outer(sides, [2**20, 2**40]).ravel():
        far = start.copy()
        far[LEVEL] = level
        end = states_at(steps, far[None], word, np.array([length]), rng).states[0, 0]
        if not np.sign(level) * (level - end[LEVEL]) > 0:
            raise AccuracyError(
                "no invariant law is vouched for: far from 0, the process is not seen to drift back"
            )


def unseen_share(
    steps: Steps, visits: Visits, word: np.ndarray, periodic: bool, walked: int, rng: np.random.Generator
) -> float:
    """An allowance for the share of time that is spent on excursions too rare for a sample to show.

    What never happened in n steps has a probability under 10 / n, at the confidence used here. Single rare
    steps are forced, to see how long the process then takes to be among the visited states again.
    """
    low, high = visits.states.min(axis=0).clip(-1e150), visits.states.max(axis=0).clip(None, 1e150)
    slack, phases = (high - low) / 10 + 1e-9, np.unique(visits.states[:, PHASE])

    def recovery(state: np.ndarray, time: int) -> int:
        for length in (64, _LONGEST_RECOVERY):
            times = np.arange(time, time + length if periodic else min(time + length, len(word)))
            states = random_walk(steps, state, word[times % len(word)], rng).states.clip(-1e150, 1e150)
            inside = ((states >= low - slack) & (states <= high + slack)).all(axis=1)
            if (usual := inside & np.isin(states[:, PHASE], phases)).any():
                return int(usual.argmax())
        return walked if periodic else len(word)

    share = 10 / walked
    for rarity in np.repeat([1, 1e-2, 1e-5, 1e-9], 12) / walked:
        chosen = rng.integers(len(visits.times))
        state, time = visits.states[chosen], int(visits.times[chosen])
        draw = steps.noises[word[time]].quantiles()(rng.choice([rarity, 1 - rarity], 1))
        shaken = forced_walk(steps, state, word[[time]], rng.random(1), draw, evenly=True).states[-1]
        share = max(share, 10 * rarity * (1 + recovery(shaken, time + 1)))
    return min(share, 1.0)
