"""Means of a process that is known only by its sample paths.

Independent paths each give one mean, and Student's interval is taken over those. A long-run mean leaves out
the first half of each path, and is given only once the paths have come to look alike. Paths show nothing of
the states that they have not reached, so the interval is widened for an event too rare to have been seen.
"""

import math
import zlib
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError, InputError
from markovdecon.markov.monte_carlo.mixing import PATHS, batch_features, look_alike
from markovdecon.markov.monte_carlo.statistical import MISS_RATE, SEED, interval
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.exact import by_name, indicator

States = Sequence[object] | np.ndarray
# A path of a given length, from a given start and seed.
Sampler = Callable[[int, object, int], States]
# The values of one function at many states.
Observable = Callable[[States], np.ndarray]
_BATCHES = 8
_LENGTHS = (2**13, 2**15, 2**17)


@dataclass(frozen=True)
class Sample:
    """States, in ``PATHS`` groups that are independent of each other."""

    groups: list[States]

    def states(self) -> list[object]:
        return [state for group in self.groups for state in group]


def seeds(count: int, stream: int = 0) -> list[int]:
    return [int(seed) for seed in np.random.default_rng([SEED, stream]).integers(2**32, size=count)]


def path_of(sample: Sampler, length: int, start: object, seed: int) -> States:
    path = sample(length, start, seed)
    if not hasattr(path, "__len__") or len(path) != length:
        found = f"{len(path)} states" if hasattr(path, "__len__") else f"a {type(path).__name__}"
        raise InputError(f"sample({length}) must return a sequence of {length} states, not {found}")
    return path


def after_steps(sample: Sampler, starts: States, steps: int, stream: int) -> Sample:
    """The end of one path from each start. Neighbouring starts stay in one group."""
    ends = [
        path_of(sample, steps + 1, start, seed)[-1]
        for start, seed in zip(starts, seeds(len(starts), stream), strict=True)
    ]
    size = len(ends) // PATHS
    return Sample([ends[group * size : (group + 1) * size] for group in range(PATHS)])


def drawn_starts(law: object, count: int) -> list[object]:
    """So many independent draws from a mapping of states to weights, or copies of one state."""
    if not isinstance(law, Mapping):
        return [law] * count
    states, weights = list(law), np.array(list(law.values()), dtype=float)
    if not (weights >= 0).all() or abs(weights.sum() - 1) > 1e-9:
        raise InputError("the weights of a law must be at least 0, and add up to 1")
    return [
        states[i] for i in np.random.default_rng(SEED).choice(len(states), count, p=weights / weights.sum())
    ]


def settled(sample: Sampler, function: Observable | None = None, known: Sample | None = None) -> Sample:
    """The second halves of paths on which the state, and the function, have forgotten the start.

    The ``known`` ones are tried first, and then longer ones.
    """
    for length in _LENGTHS:
        if known and length // 2 < len(known.groups[0]):
            continue
        halves = known.groups if known and length // 2 == len(known.groups[0]) else _halves(sample, length)
        columns = [np.c_[_coordinates(half), *([function(half)] if function else [])] for half in halves]
        finite = np.nan_to_num(np.array(columns)).clip(-1e150, 1e150)
        if look_alike(batch_features(finite, 0), length // 2 // _BATCHES):
            return Sample(halves)
    raise AccuracyError(
        f"sample paths still differ after {_LENGTHS[-1]:,} steps: the process mixes too slowly, or has no "
        "single invariant law"
    )


def _halves(sample: Sampler, length: int) -> list[States]:
    # Halves that begin at different times keep a periodic process from moving in step on all paths.
    return [path_of(sample, length + seed % 64, None, seed)[-length // 2 :] for seed in seeds(PATHS)]


def _coordinates(states: States) -> np.ndarray:
    """The states as rows of numbers. One that is not made of numbers gets a checksum."""
    try:
        return np.asarray(states, dtype=float).reshape(len(states), -1)
    except (TypeError, ValueError):
        return np.array([[checksum(state)] for state in states])


def checksum(state: object) -> float:
    return zlib.crc32(str(state).encode()) / 2**32


def mean(sample: Sample, function: Observable, is_probability: bool = False) -> Estimate:
    values = np.array([function(group) for group in sample.groups])
    if not np.isfinite(values).all():
        raise InputError("the function is not a finite number at some state that the process visits")
    span, squares = np.ptp(values), np.square(values - values.mean()).sum()
    if not is_probability and len(np.unique(values)) > 2 and span**2 > squares / 4:
        raise AccuracyError("a few states outweigh all the others: the function may have no variance")
    # The variance of the groups' means shows how many independent states they are worth.
    means = values.mean(axis=1)
    inflation = means.var(ddof=1) * values.shape[1] / values.var() if span else 1.0
    unseen = -math.log(MISS_RATE) * max(inflation, 1.0) / values.size
    return interval(means, unseen * (span or 1.0))


def observable(function: object, symbols: tuple[sp.Symbol, ...]) -> Observable:
    """A Python function of one state, or a sympy expression or condition in the state's symbols."""
    if not isinstance(function, sp.Basic | int | float):
        if not callable(function):
            raise InputError(f"a function of the state is a callable or a sympy expression, not {function!r}")
        return lambda states: np.array([function(state) for state in states], dtype=float)
    formula = by_name(indicator(sp.S(function)), symbols)
    if not symbols and len(formula.free_symbols) > 1:
        raise InputError("set `symbols` on the process: one for each part of the state")
    names = symbols or tuple(formula.free_symbols)
    compiled = array_function(formula, names)

    def values(states: States) -> np.ndarray:
        columns = np.asarray(states, dtype=float).reshape(len(states), -1).T if names else ()
        if len(columns) != len(names):
            raise InputError(f"a state has {len(columns)} numbers, but the symbols are {names}")
        return np.broadcast_to(compiled(*columns), len(states))

    return values


def membership(target: object, symbols: tuple[sp.Symbol, ...]) -> Observable:
    """The indicator of a collection of states, or of a condition."""
    if not isinstance(target, Collection) or isinstance(target, sp.Basic):
        holds = observable(target, symbols)
        return lambda states: 1.0 * (holds(states) != 0)
    members = set(map(_hashable, target))
    return observable(lambda state: _hashable(state) in members, symbols)


def _hashable(state: object) -> Hashable:
    return tuple(state) if isinstance(state, np.ndarray | list) else state
