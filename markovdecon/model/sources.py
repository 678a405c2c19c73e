"""Where the input symbols come from."""

import numbers
from abc import ABC
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import sympy as sp

from markovdecon.compiled.variates import draw_symbols
from markovdecon.errors import InputError, InvariantLawError
from markovdecon.model.arrays import MOST_SAMPLES, Number, checked_frame, first_place, listed
from markovdecon.model.hooks import is_overridden, kept
from markovdecon.symbolic.exact import Seed, generator, probability_vector, real_number, whole_number

# Indices into the levels are bytes, and a rule compares each pair of levels.
MOST_LEVELS = 64
# The squares of outputs must be floats.
_LARGEST_LEVEL = 1e150


class Source(ABC):
    """A stationary sequence of symbols, each one of the ``levels``.

    ``probabilities`` are those of a single symbol. Both are exact sympy numbers, fit for use in a rule.
    """

    levels: tuple[sp.Expr, ...]
    probabilities: tuple[sp.Expr, ...]

    def sample(self, length: int, seed: Seed = None) -> np.ndarray:
        """``length`` symbols."""
        indices = modelled_indices(self, 1, whole_number(length, "length", 0, MOST_SAMPLES), generator(seed))
        return symbols_at(self, indices[0])


def _checked_levels(levels: object) -> tuple[sp.Expr, ...]:
    if isinstance(levels, numbers.Integral):
        levels = range(whole_number(levels, "the number of levels", 2, MOST_LEVELS))
    if not isinstance(levels, Iterable):
        raise InputError(f"levels must be a list of numbers, or how many there are, not {levels!r}")
    checked = tuple(real_number(level, "a level") for level in listed(levels, "levels", MOST_LEVELS))
    if not 2 <= len(set(checked)) == len(checked) <= MOST_LEVELS:
        raise InputError(f"there must be from 2 to {MOST_LEVELS} levels, all different, not {list(checked)}")
    if max(map(abs, checked)) > _LARGEST_LEVEL:
        raise InputError(f"a level must be within ±{_LARGEST_LEVEL:g}")
    return checked


@dataclass(frozen=True)
class Bernoulli(Source):
    """Independent bits, each 1 with probability ``p``.

    >>> Bernoulli(0.25).probabilities
    (3/4, 1/4)
    """

    p: Number = 0.5

    def __post_init__(self) -> None:
        p = real_number(self.p, "the probability of a 1")
        if not 0 <= p <= 1:
            raise InputError(f"the probability of a 1 must be between 0 and 1, not {self.p}")
        object.__setattr__(self, "levels", (sp.S.Zero, sp.S.One))
        object.__setattr__(self, "probabilities", (1 - p, p))


@dataclass(frozen=True)
class IIDSource(Source):
    """Independent symbols, uniform by default. A whole number n for ``levels`` means 0 … n - 1.

    >>> IIDSource([-1, 0, 1]).probabilities
    (1/3, 1/3, 1/3)
    """

    levels: Sequence[Number] | int  # type: ignore[assignment]
    probabilities: Sequence[Number] | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", levels := _checked_levels(self.levels))
        given = self.probabilities
        given = None if given is None else listed(given, "probabilities", MOST_LEVELS)
        object.__setattr__(self, "probabilities", probability_vector(given, len(levels)))


@dataclass(frozen=True)
class MarkovSource(Source):
    """Symbols that follow one another as ``matrix`` says, starting from its invariant law.

    >>> MarkovSource([[0.9, 0.1], [0.3, 0.7]]).probabilities
    (3/4, 1/4)
    """

    matrix: Sequence[Sequence[Number]]
    levels: Sequence[Number] | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        # This brings in every solver, which decoding does not need.
        from markovdecon.markov.processes.finite_chain import FiniteChain

        if isinstance(self.matrix, Sequence):
            for row in listed(self.matrix, "levels", MOST_LEVELS):
                listed(row, "probabilities in a row", MOST_LEVELS)
        rows = FiniteChain(self.matrix).to_array()
        levels = _checked_levels(len(rows) if self.levels is None else self.levels)
        # The chain rescales rows of floats, which would spoil 0.1 as a name for 1/10.
        given = self.matrix if isinstance(self.matrix, Sequence | np.ndarray) else rows
        matrix = tuple(probability_vector(row, len(levels)) for row in given)
        if len(matrix) != len(levels):
            raise InputError(f"{len(levels)} levels need a matrix of that size, not of size {len(matrix)}")
        try:
            law = FiniteChain(sp.Matrix(matrix)).stationary()
        except InvariantLawError:
            raise InputError(
                "the source's matrix has several invariant laws, so no one start is natural"
            ) from None
        for name, value in (("matrix", matrix), ("levels", levels), ("probabilities", tuple(law))):
            object.__setattr__(self, name, value)


def exact_levels(source: Source) -> tuple[sp.Expr, ...]:
    """The levels, which a subclass may have given as floats."""
    return kept(source, "levels", lambda: _checked_levels(source.levels))


def transition_rows(source: Source) -> tuple[tuple[sp.Expr, ...], ...]:
    """The law of a symbol after each symbol, if that matters, and lastly the law of the first."""
    rows = (
        (*source.matrix, source.probabilities)
        if isinstance(source, MarkovSource)
        else (source.probabilities,)
    )
    return kept(source, "rows", lambda: tuple(probability_vector(row, len(source.levels)) for row in rows))


def transition_array(source: Source) -> np.ndarray:
    """``transition_rows`` in floats."""
    return kept(source, "row array", lambda: np.array(transition_rows(source), dtype=float))


def level_array(source: Source) -> np.ndarray:
    """The levels, as integers if they all are whole."""

    def build() -> np.ndarray:
        levels = exact_levels(source)
        are_whole = all(level.is_Integer and abs(level) < 2**63 for level in levels)
        return np.array(levels, dtype=np.int64 if are_whole else float)

    return kept(source, "level array", build)


def symbols_at(source: Source, indices: np.ndarray) -> np.ndarray:
    """The levels that have the given indices."""
    return level_array(source).take(indices)


def indices_of(source: Source, symbols: npt.ArrayLike, name: str) -> np.ndarray:
    """The inverse of ``symbols_at``, for a user's array, which errors call ``name``."""
    levels = level_array(source)
    if isinstance(symbols, str) and all(character in "0123456789" for character in symbols):
        symbols = [int(digit) for digit in symbols]
    try:
        given = np.asarray(symbols, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of the symbols {levels.tolist()}") from None
    order = np.argsort(levels)
    indices = order[np.searchsorted(levels[order], given).clip(0, len(levels) - 1)]
    if (wrong := levels[indices] != given).any():
        raise InputError(f"{name}{first_place(wrong)} is {given[wrong][0]:g}, not one of {levels.tolist()}")
    return indices.astype(np.uint8)


def draw_indices(
    source: Source, frames: int, length: int, rng: np.random.Generator, after: np.ndarray | None = None
) -> np.ndarray:
    """Frames of indices into the levels, which go on from the indices ``after`` if those are given.

    A subclass's own ``sample`` is called once for each frame, and cannot go on from earlier symbols.
    """
    if not is_overridden(source, Source.sample):
        return modelled_indices(source, frames, length, rng, after)
    origin, indices = f"{type(source).__name__}.sample", np.empty((frames, length), dtype=np.uint8)
    for frame in indices:
        symbols = checked_frame(source.sample(length, rng), length, origin)
        frame[:] = indices_of(source, symbols, f"{origin}(...)")
    return indices


def modelled_indices(
    source: Source, frames: int, length: int, rng: np.random.Generator, after: np.ndarray | None = None
) -> np.ndarray:
    """As ``draw_indices``, but from the source's probabilities, whatever its ``sample`` does."""
    laws = transition_array(source)
    return draw_symbols(laws, np.full(frames, len(laws) - 1) if after is None else after, length, rng)
