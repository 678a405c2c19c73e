"""Random formulas over every function of the table, and the boxes and points at which they are tried."""

import os
import random
from collections import Counter
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import cache, cached_property

import pytest
import sympy as sp
from true_values import MP, POLE, UNDEFINED, real, true_value

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.functions import FUNCTIONS

D, X = sp.Symbol("d", integer=True), sp.Symbol("x", real=True)
COUNT = int(os.environ.get("HUNT_COUNT", 3000 if os.environ.get("HYPOTHESIS_PROFILE") == "deep" else 100))
# Provers run sympy's algebra under a time limit, and so do these tests.
SECONDS = 1

R = sp.Rational
CONSTANTS = [
    *map(R, ["1", "2", "3", "7", "-1", "-2", "1/2", "-1/2", "1/3", "9/10", "3/10", "5/2", "1/49"]),
    sp.pi,
    sp.sqrt(2),
]
WHOLES = [D, D + 1, -D, 2 * D - 3, D**2, (D**2 + D) / 2, (D**3 - D) / 3, D / 2, D / 49, (D + 1) / 10, 3**D]
REALS = [X, X, X, -X, X - 1, X / 3, X**2, 1 - X**2, X * D, X + D, 1 / X, 1 / (D - 2)]
# Ends, zeros and poles of the functions, their neighbours, and far values.
PLACES = {
    D: [-(10**6), -2101, -49, -7, -3, -2, -1, 0, 1, 2, 3, 4, 9, 20, 29, 49, 98, 400, 2101, 10**6, 2**40 + 1],
    X: [
        -1e9,
        -40.0,
        -3.0,
        -2.0,
        -1.0,
        -0.5,
        -1e-9,
        0.0,
        2.0**-70,
        0.3,
        0.5,
        1.0,
        1.5,
        2.0,
        3.0,
        30.0,
        800.0,
        1e17,
    ],
}
TWO_ARGUMENTS = {"Add", "Mul", "Min", "Max", "Peak", "LogAddExp", "KroneckerDelta", "beta", "binomial"}
# What most evaluators know, and most faults lie in, comes up more often.
COMMON = [
    sp.Add,
    sp.Add,
    sp.Mul,
    sp.Mul,
    sp.Pow,
    sp.Pow,
    sp.Pow,
    sp.Piecewise,
    sp.Piecewise,
    sp.Mod,
    sp.floor,
]
COMMON += [sp.Min, sp.Max, sp.Abs, sp.log, sp.exp, sp.sign, sp.Heaviside, sp.erfc, sp.tanh, sp.atan, sp.sin]
KINDS = [*FUNCTIONS, sp.Piecewise]


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)

    def formula(self, depth, kind=None):
        choose = self.random.choice
        if depth == 0 or (kind is None and self.random.random() < 0.15):
            return choose(choose([CONSTANTS, *self.leaves, *self.leaves]))
        kind, part = kind or choose(choose([COMMON, COMMON, KINDS])), lambda: self.formula(depth - 1)
        if kind is sp.Piecewise:
            cases = [(part(), self.condition(depth - 1)) for _ in range(choose([1, 1, 2]))]
            return sp.Piecewise(*cases, *[(part(), True)] * (self.random.random() < 0.8))
        if kind is sp.Pow:
            powers = [R(x) for x in ("-2", "-1", "-1", "2", "3", "5", "1/2", "1/2", "-1/2", "1/3", "3/2")]
            return choose([lambda: part() ** choose(powers), lambda: choose(CONSTANTS) ** part()] * 2 + [
                lambda: (-1) ** part(), lambda: part() ** part()
            ])()  # fmt: skip
        if kind is sp.Mod:
            return sp.Mod(part(), choose([2, 3, 7, -3, 1, R(1, 3), part()]))
        if kind is sp.Heaviside:
            return sp.Heaviside(part(), choose([0, 1, R(1, 2)]))
        return kind(part(), part()) if kind.__name__ in TWO_ARGUMENTS else kind(part())

    def condition(self, depth):
        choose = self.random.choice
        if self.random.random() < 0.25:
            return choose([sp.And, sp.And, sp.Or, sp.Or, sp.Xor])(self.condition(depth), self.condition(0))
        comparison = choose([sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne])
        return comparison(self.formula(depth), choose([0, 0, 1, self.formula(0)]))

    def case(self, kind):
        """A formula with that function in it, or for None a condition."""
        while True:
            self.leaves = self.random.choice([[WHOLES], [WHOLES], [REALS[:8]], [WHOLES, REALS]])
            # sympy refuses some, such as a comparison of what it knows to be complex.
            with suppress(
                AttributeError, TypeError, ValueError, ZeroDivisionError, RecursionError, NotImplementedError
            ):
                depth = self.random.choice([1, 2, 2, 3])
                formula = self.formula(depth, kind) if kind else self.condition(depth)
                if _is_usable(formula) and (kind is None or formula.has(kind)):
                    return Case(formula, self.random)


def _is_usable(formula):
    calls = {type(node) for node in formula.atoms(sp.Function)}
    is_real = not formula.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo, sp.AccumBounds)
    return formula.free_symbols and is_real and calls <= set(KINDS) and sp.count_ops(formula) < 40


class Case:
    """A formula, a box as the ends of each symbol, and points of the box."""

    def __init__(self, formula, rng):
        self.formula, self.is_condition = formula, not isinstance(formula, sp.Expr)
        self.box, axes = {}, []
        for symbol, places in PLACES.items():
            first = rng.randrange(len(places))
            inside = places[first : first + rng.choice([1, 2, 3, 5, 9, 20])]
            self.box[symbol] = inside[0], inside[-1]
            between = (rng.randint if symbol.is_integer else rng.uniform)(inside[0], inside[-1])
            axes.append([inside[0], inside[-1], between, *rng.choices(inside, k=4)])
        self.points = [{D: d, X: x} for d, x in dict.fromkeys(zip(*axes, strict=True))]
        self.far = [rng.choice([1, 2, 16, 1024]), rng.choice([-1, 1])]

    def __repr__(self):
        return f"{self.formula} on {self.box}"

    def values_at(self, points):
        pairs = ((point, true_value(self.formula, point)) for point in points)
        return [(point, value) for point, value in pairs if value is not None]

    @cached_property
    def values(self):
        """The points at which the truth is sure, each with that."""
        return self.values_at(self.points)


@cache
def cases(seed, count=COUNT):
    """Each function comes first in turn, so that even a short list has them all."""
    generator, turns = Generator(seed), [*KINDS, *COMMON[:11], *[None] * 8]
    return [generator.case(turns[k % len(turns)]) for k in range(count)]


def has_value(value):
    return value not in (UNDEFINED, POLE)


def ends(value):
    """Fractions on both sides of a true value."""
    if isinstance(value, Fraction):
        return value, value
    centre = int(MP.sign(value)) * int(value.man) * Fraction(2) ** int(value.exp)
    return centre - abs(centre) / 2**290, centre + abs(centre) / 2**290


def may_lie_between(low, value, high):
    least, most = ends(value)
    return low <= most and least <= high


def is_near(found, value, tolerance):
    return abs(MP.mpf(found) - real(value)) <= tolerance * abs(real(value))


class Hunt:
    """Gathers the faults of one evaluator. A refusal is none, but there must be enough answers to judge."""

    def __init__(self):
        self.faults, self.counts = [], Counter()

    @contextmanager
    def trying(self, case):
        self._case = case
        try:
            yield
        except AnalysisError:
            self.counts["refused"] += 1
        except Exception as error:
            self.faults.append(f"{case}: {error!r}"[:400])

    def check(self, is_right, *details, is_informative=True):
        self.counts["answered" if is_informative else "undecided"] += 1
        if not is_right:
            shown = (MP.nstr(real(x), 17) if isinstance(x, Fraction | MP.mpf) else str(x) for x in details)
            self.faults.append(f"{self._case}: {', '.join(shown)}"[:400])

    def finish(self, least_share):
        """``least_share`` is about half of the usual number of answers for each formula."""
        print(dict(self.counts))
        if self.faults:
            first = {fault.split(" on {")[0]: fault for fault in self.faults}
            pytest.fail(
                f"{len(first)} formulas fail:\n" + "\n".join(sorted(first.values(), key=len)[:25]), False
            )
        assert self.counts["answered"] >= least_share * COUNT
