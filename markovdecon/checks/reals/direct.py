"""A process's formulas evaluated as they stand, in floats, to try certificates on. No proof rests on it."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.tuple_notation import inside
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import LEVEL, LEVEL_SYMBOL, PHASE, Coordinates
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.unknowns import at_typical_values


class DirectOutcome(NamedTuple):
    """One move from the rows with the indices ``sources``: its probabilities, and the next row by draw."""

    sources: np.ndarray
    chances: np.ndarray
    rows: np.ndarray


def _on_arrays(formula: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Callable[..., np.ndarray]:
    """Long conditions are evaluated apart, since sympy may never finish tidying them in floats."""
    long = [x for x in formula.atoms(Relational) if (x.lhs - x.rhs).is_Add and not x.has(sp.oo, -sp.oo)]
    names = tuple(sp.Dummy(real=True) for _ in long)
    sides = [_on_arrays(x.lhs - x.rhs, symbols) for x in long]
    short = formula.xreplace({x: x.func(name, 0) for x, name in zip(long, names, strict=True)})
    evaluate = array_function(short, (*symbols, *names))
    return lambda *arrays: evaluate(*arrays, *(side(*arrays) for side in sides))


class DirectSteps:
    """A state is a row: the index of its phase, its level, and each real in its chart."""

    def __init__(self, kernel: DescribedForm) -> None:
        description = kernel.description.substituted()
        assert description.noise is not None
        self.coordinates, space = Coordinates.suited_to([description]), description.space
        self.noise = Noise(description.noise.symbol, at_typical_values(description.noise.density))
        self._symbols = LEVEL_SYMBOL, *self.coordinates.symbols, self.noise.symbol
        self._moves = []
        for given in description.moves:
            move = given.rewritten(lambda x, at=given.phase: at_typical_values(space.in_phase(sp.S(x), at)))  # type: ignore[misc]
            formulas = [self.coordinates.function(x) for x in (move.probability, move.shift, move.jump)]
            formulas += [self.coordinates.target(k, x) for k, x in enumerate(move.next_reals)]
            formulas += map(self.coordinates.function, move.next_phase)
            functions = [_on_arrays(formula, self._symbols) for formula in formulas]
            self._moves.append((self.coordinates.phases.index(move.phase), functions))

    def draws(self, count: int) -> np.ndarray:
        """Values of the noise that each stand for an equal share of it."""
        return self.noise.quantiles()((np.arange(count) + 0.5) / count)

    def rows(self, levels: list[float], reals: list[np.ndarray]) -> np.ndarray:
        """Each combination of these values with a phase, after they are moved into their ranges."""
        found = np.array(list(product(range(len(self.coordinates.phases)), levels, *reals)), dtype=float)
        return np.unique(found.clip(*self.coordinates.limits), axis=0)

    def outcomes(self, rows: np.ndarray, draws: np.ndarray) -> Iterator[DirectOutcome]:
        """The ``draws`` are the same for all rows, or a column with one for each."""
        table, count = np.array(self.coordinates.phases, dtype=float), len(self.coordinates.charts)
        for phase, (chance, shift, *others) in self._moves:
            if not len(sources := np.flatnonzero(rows[:, PHASE] == phase)):
                continue
            state = list(rows[sources, LEVEL:].T[..., None])
            signals = shift(*state, 0.0) + (draws[sources] if draws.ndim > 1 else draws)
            jump, *values = (function(*state, signals) for function in others)
            after = np.zeros((*jump.shape, rows.shape[1]))
            for column, value in enumerate([state[0] + jump, *values[:count]], LEVEL):
                after[..., column] = value
            if values[count:]:
                misses = np.abs(np.stack(values[count:], axis=-1)[..., None, :] - table).sum(axis=-1)
                after[..., PHASE] = misses.argmin(axis=-1)
            yield DirectOutcome(sources, chance(*state, 0.0)[:, 0], after)

    def visits(self, steps: int) -> np.ndarray:
        """Where some paths from the default start are, during the last tenth of so many steps."""
        rng, charts, paths = np.random.default_rng(0), self.coordinates.charts, 400
        reals = (
            x.coordinate_of(inside(real)) for x, real in zip(charts, self.coordinates.space.real, strict=True)
        )
        rows, found = np.tile(np.clip([0.0, 0.0, *reals], *self.coordinates.limits), (paths, 1)), []
        for step in range(steps + 20):
            share, after = rng.random(paths), rows.copy()
            for sources, chances, landed in self.outcomes(
                rows, self.noise.quantiles()(rng.random((paths, 1)))
            ):
                taken = (share[sources] >= 0) & (share[sources] < chances)
                after[sources[taken]] = landed[taken, 0]
                share[sources] -= chances
            rows = after
            found += [rows] * (step >= 0.9 * steps)
        return np.concatenate(found)

    def value(self, function: sp.Expr, rows: np.ndarray) -> np.ndarray:
        """A function of the user's coordinates."""
        columns = self.coordinates.values(rows.reshape(-1, rows.shape[-1])).T
        evaluate = array_function(at_typical_values(function), self.coordinates.space.symbols)
        return evaluate(*columns).reshape(rows.shape[:-1])

    def change(self, function: sp.Expr, rows: np.ndarray, count: int = 512) -> np.ndarray:
        """The mean change of a function in one step."""
        total, before = np.zeros(len(rows)), self.value(function, rows)
        for sources, chances, after in self.outcomes(rows, self.draws(count)):
            changes = (self.value(function, after) - before[sources, None]).mean(axis=1)
            total[sources] += np.where(chances > 0, chances * changes, 0.0)
        return total
