"""The one table of functions: where each is defined, where it is smooth, and when its value is whole.

Formulas are real. One is undefined wherever a part of it is, except for the cases of a Piecewise that are not
taken, and the parts of an And or an Or that the others overrule. 0⁰ is 1, a negative number has whole powers
only, and a remainder has the sign of its modulus. Nothing is known, and so nothing is proved, about a
function that is not listed here.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, IntEnum
from functools import lru_cache
from itertools import combinations, pairwise, product
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanFunction

from markovdecon.symbolic.exponentials import Held, IsNegative, LogAddExp, Peak

# Conditions, of which one must hold.
Clause = tuple[sp.Basic, ...]
# Whether a condition is shown to hold on the whole set in question.
Holds = Callable[[sp.Basic], bool]

# The most points at which a polynomial is tried, to see whether its values are whole.
_MOST_POINTS = 1000


class Shape(IntEnum):
    """How a function behaves where it is defined, from the best to the worst."""

    ANALYTIC = 0
    # Continuous, and analytic between the zeros of its ``switches``.
    KINKED = 1
    # It may jump at the zeros of its ``switches``.
    STEPPED = 2
    # It may jump wherever one of its ``stairs`` is whole.
    STAIRED = 3
    UNKNOWN = 4


class Whole(Enum):
    """When a function's value is known to be a whole number."""

    NEVER = 0
    FOR_WHOLE_ARGUMENTS = 1
    ALWAYS = 2


def _above(x: sp.Expr, bound: int = 0) -> Clause:
    return (sp.Gt(x - bound, 0, evaluate=False),)


def _at_least(x: sp.Expr, bound: int = 0) -> Clause:
    return (sp.Ge(x - bound, 0, evaluate=False),)


def _zero(x: sp.Expr) -> Clause:
    return (sp.Eq(x, 0, evaluate=False),)


def _nonzero(x: sp.Expr) -> Clause:
    return (sp.Ne(x, 0, evaluate=False),)


def _off_gamma_poles(x: sp.Expr) -> Clause:
    return _above(x) + _nonzero(sp.sin(sp.pi * x))


def _inside_unit(x: sp.Expr) -> list[Clause]:
    return [_above(x, -1), _above(-x, -1)]


def _within_unit(x: sp.Expr) -> list[Clause]:
    return [_at_least(x, -1), _at_least(-x, -1)]


def _power_domain(base: sp.Expr, exponent: sp.Expr) -> list[Clause]:
    if is_whole(exponent):
        return [_nonzero(base) + _at_least(exponent)]
    if exponent.is_number:
        return [_at_least(base), _above(base) + _above(exponent)]
    return [
        _at_least(base) + _zero(exponent - sp.floor(exponent)),
        _nonzero(base) + _above(exponent) + _zero(exponent),
    ]


def _power_interior(base: sp.Expr, exponent: sp.Expr) -> list[Clause]:
    return _power_domain(base, exponent) if is_whole(exponent) else [_above(base)]


def _binomial_domain(n: sp.Expr, k: sp.Expr) -> list[Clause]:
    return [] if is_whole(k) else [_off_gamma_poles(n + 1)]


class Facts(NamedTuple):
    """What is known of a function. The callables take its arguments.

    It has a value if all the clauses of its ``domain`` hold, and its ``shape`` if those of its ``interior``
    do, which is the domain unless it is given. A ``definition`` is an equal formula in other functions.
    """

    shape: Shape = Shape.ANALYTIC
    domain: Callable[..., list[Clause]] = lambda *_: []
    interior: Callable[..., list[Clause]] | None = None
    whole: Whole = Whole.NEVER
    definition: Callable[..., sp.Expr] | None = None


_ENTIRE, _KEEPS_WHOLE = Facts(), Whole.FOR_WHOLE_ARGUMENTS
FUNCTIONS: dict[type, Facts] = {
    sp.Add: Facts(whole=_KEEPS_WHOLE),
    sp.Mul: Facts(whole=_KEEPS_WHOLE),
    sp.Pow: Facts(domain=_power_domain, interior=_power_interior),
    **dict.fromkeys((sp.exp, sp.sin, sp.cos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.asinh), _ENTIRE),
    **dict.fromkeys((sp.erf, sp.erfc, LogAddExp), _ENTIRE),
    Held: Facts(whole=_KEEPS_WHOLE, definition=lambda x: x),
    sp.log: Facts(domain=lambda x: [_above(x)]),
    sp.tan: Facts(domain=lambda x: [_nonzero(sp.cos(x))]),
    sp.sec: Facts(domain=lambda x: [_nonzero(sp.cos(x))], definition=lambda x: 1 / sp.cos(x)),
    sp.csc: Facts(domain=lambda x: [_nonzero(sp.sin(x))], definition=lambda x: 1 / sp.sin(x)),
    sp.cot: Facts(domain=lambda x: [_nonzero(sp.sin(x))], definition=lambda x: sp.cos(x) / sp.sin(x)),
    sp.sech: Facts(definition=lambda x: 1 / sp.cosh(x)),
    sp.csch: Facts(domain=lambda x: [_nonzero(x)], definition=lambda x: 1 / sp.sinh(x)),
    sp.coth: Facts(domain=lambda x: [_nonzero(x)], definition=lambda x: 1 / sp.tanh(x)),
    **dict.fromkeys((sp.asin, sp.acos), Facts(domain=_within_unit, interior=_inside_unit)),
    **dict.fromkeys((sp.atanh, sp.erfinv), Facts(domain=_inside_unit)),
    sp.acosh: Facts(domain=lambda x: [_at_least(x, 1)], interior=lambda x: [_above(x, 1)]),
    sp.gamma: Facts(domain=lambda x: [_off_gamma_poles(x)], whole=_KEEPS_WHOLE),
    sp.factorial: Facts(
        domain=lambda x: [_off_gamma_poles(x + 1)], whole=_KEEPS_WHOLE, definition=lambda x: sp.gamma(x + 1)
    ),
    sp.loggamma: Facts(domain=lambda x: [_above(x)]),
    sp.beta: Facts(domain=lambda x, y=None: [_off_gamma_poles(z) for z in (x, y) if z is not None]),
    sp.binomial: Facts(domain=_binomial_domain, whole=_KEEPS_WHOLE),
    sp.harmonic: Facts(domain=lambda n, order=1: [_off_gamma_poles(n + 1) if order == 1 else _above(n, -1)]),
    sp.zeta: Facts(domain=lambda s, shift=sp.S.One: [_nonzero(s - 1), _above(shift)]),
    **dict.fromkeys((sp.Abs, sp.Min, sp.Max, Peak), Facts(Shape.KINKED, whole=_KEEPS_WHOLE)),
    **dict.fromkeys((sp.sign, sp.KroneckerDelta, IsNegative), Facts(Shape.STEPPED, whole=Whole.ALWAYS)),
    sp.Heaviside: Facts(Shape.STEPPED),
    **dict.fromkeys((sp.floor, sp.ceiling), Facts(Shape.STAIRED, whole=Whole.ALWAYS)),
    sp.frac: Facts(Shape.STAIRED, whole=_KEEPS_WHOLE, definition=lambda x: sp.Mod(x, 1, evaluate=False)),
    sp.Mod: Facts(Shape.STAIRED, domain=lambda x, modulus: [_nonzero(modulus)], whole=_KEEPS_WHOLE),
}


def _of_shape(shape: Shape) -> tuple[sp.FunctionClass, ...]:
    return tuple(kind for kind, facts in FUNCTIONS.items() if facts.shape == shape and kind is not Peak)


# These serve to *find* kinks and jumps. To show that there are none, use ``shape_in`` or ``is_smooth``.
KINKS, STEPS, STAIRS = map(_of_shape, (Shape.KINKED, Shape.STEPPED, Shape.STAIRED))
# All whose case is chosen by a sign.
SWITCHED = (Relational, *KINKS, *STEPS)
# Whatever only puts other formulas together.
_STRUCTURE = (sp.Piecewise, sp.Tuple, BooleanFunction)


def facts_of(node: sp.Basic) -> Facts | None:
    """The table's entry for the outermost function of a formula."""
    return FUNCTIONS[Held] if isinstance(node, Held) else FUNCTIONS.get(type(node))


def definition(node: sp.Basic) -> sp.Expr | None:
    """An equal formula in other functions, for an evaluator that has no rule of its own."""
    facts = facts_of(node)
    return facts.definition(*node.args) if facts and facts.definition else None


def switches(node: sp.Basic) -> list[sp.Expr]:
    """The quantities whose signs choose the case of this call or comparison."""
    if isinstance(node, Relational | sp.KroneckerDelta):
        return [node.args[0] - node.args[1]]
    if isinstance(node, sp.Min | sp.Max):
        return [first - second for first, second in combinations(node.args, 2)]
    return [node.args[0]] if isinstance(node, SWITCHED) else []


def stairs(node: sp.Basic) -> list[sp.Expr]:
    """The quantities whose whole parts choose the case of this call."""
    if isinstance(node, sp.Mod):
        return [node.args[0] / node.args[1]]
    return [node.args[0]] if isinstance(node, STAIRS) else []


def step_values(node: sp.Expr) -> dict[int, sp.Expr]:
    """The value of one of the ``STEPS``, for each sign of its switch."""
    if isinstance(node, sp.Heaviside):
        values = (0, node.args[1], 1)
    else:
        values = {sp.sign: (-1, 0, 1), sp.KroneckerDelta: (0, 1, 0), IsNegative: (1, 0, 0)}[type(node)]
    return dict(zip((-1, 0, 1), map(sp.S, values), strict=True))


@lru_cache(maxsize=4096)
def accepted_signs(comparison: type) -> frozenset[int]:
    """The signs of the left side less the right for which a kind of comparison holds."""
    return frozenset(sign for sign in (-1, 0, 1) if comparison(sign, 0))


def shape_in(formula: sp.Basic, symbols: Iterable[sp.Symbol]) -> Shape:
    """The worst shape among the parts that hold the symbols. Poles are not looked for.

    >>> x, y = sp.symbols("x y", real=True)
    >>> shape_in(abs(x) + sp.floor(y), [x]).name, shape_in(sp.LambertW(x), [x]).name
    ('KINKED', 'UNKNOWN')
    """
    return _shape_in(formula, frozenset(symbols))


@lru_cache(maxsize=4096)
def _shape_in(node: sp.Basic, symbols: frozenset[sp.Symbol]) -> Shape:
    if node.is_Atom or not node.free_symbols & symbols:
        return Shape.ANALYTIC
    if isinstance(node, (Relational, *_STRUCTURE)):
        own = Shape.STEPPED if isinstance(node, Relational) else Shape.ANALYTIC
    else:
        own = facts.shape if (facts := facts_of(node)) else Shape.UNKNOWN
    return max(own, *(_shape_in(argument, symbols) for argument in node.args))


def by_assumptions(condition: sp.Basic) -> bool:
    """Whether a comparison with 0 follows from what its symbols are declared to be."""
    if not isinstance(condition, Relational) or condition.rhs != 0:
        return condition is sp.true
    return declared_signs(condition.lhs) <= accepted_signs(condition.func)


def declared_signs(formula: sp.Expr) -> set[int]:
    """The signs that a formula may have, by sympy's rules and what its symbols are declared to be."""
    x = without_inverse_angles(formula)
    ruled_out = {-1: x.is_nonnegative, 0: x.is_nonzero, 1: x.is_nonpositive}
    return {sign for sign, is_out in ruled_out.items() if not is_out}


def without_inverse_angles(formula: sp.Expr) -> sp.Expr:
    """A formula with no more known of its sign. sympy holds atan(d) to be irrational, and so never 0."""
    stand_ins = {}
    for call in formula.atoms(sp.asin, sp.acos, sp.atan):
        if call.free_symbols:
            signs = {0, 1} if isinstance(call, sp.acos) else declared_signs(call.args[0])
            facts = {"nonnegative": -1, "nonzero": 0, "nonpositive": 1}
            stand_ins[call] = sp.Dummy(
                real=True, **{fact: True for fact, no in facts.items() if no not in signs}
            )
    return formula.xreplace(stand_ins)


def is_defined(formula: sp.Basic, holds: Holds = by_assumptions) -> bool:
    """Whether a formula or a condition is shown to have a value, wherever ``holds`` vouches for conditions.

    >>> x = sp.Symbol("x", real=True)
    >>> is_defined(sp.log(x)), is_defined(sp.Piecewise((sp.log(x), x > 0), (0, True)))
    (False, True)
    """
    return all(any(map(holds, clause)) for clause in requirements(formula))


def is_continuous(formula: sp.Basic, symbols: Iterable[sp.Symbol], holds: Holds = by_assumptions) -> bool:
    """Whether it is shown to be defined, and continuous in the symbols."""
    return shape_in(formula, symbols) <= Shape.KINKED and is_defined(formula, holds)


def is_smooth(formula: sp.Basic, symbols: Iterable[sp.Symbol], holds: Holds = by_assumptions) -> bool:
    """Whether it is shown to be defined, and analytic in the symbols. Only then do slopes tell its shape.

    >>> x = sp.Symbol("x", real=True)
    >>> is_smooth(sp.atan(x) / (1 + x**2), [x]), is_smooth(sp.atan(sp.tan(x)), [x])
    (True, False)
    """
    moving = frozenset(symbols)
    clauses = requirements(formula, moving)
    return shape_in(formula, moving) == Shape.ANALYTIC and all(any(map(holds, clause)) for clause in clauses)


@lru_cache(maxsize=8192)
def requirements(node: sp.Basic, smooth_in: frozenset[sp.Symbol] = frozenset()) -> tuple[Clause, ...]:
    """Clauses that together make sure that a formula has a value. An empty one cannot be met.

    Calls that hold a symbol of ``smooth_in`` must be in the interior of their domains.
    """
    clauses = (clause for clause in _requirements(node, smooth_in) if not _is_always_met(clause))
    return tuple(dict.fromkeys(clauses))


def _requirements(node: sp.Basic, smooth_in: frozenset[sp.Symbol]) -> Iterator[Clause]:
    if isinstance(node, sp.ITE):
        when, yes, no = node.args
        yield from _by_cases([(yes, when), (no, sp.true)], smooth_in)
    elif isinstance(node, sp.Piecewise):
        yield from _by_cases([case.args for case in node.args], smooth_in)
    elif isinstance(node, sp.And | sp.Or):
        total = [part for part in node.args if not requirements(part)]
        overruled = tuple(x for part in total for x in _options(~part if isinstance(node, sp.And) else part))
        yield from (clause + overruled for part in node.args for clause in requirements(part, smooth_in))
    else:
        yield from (clause for argument in node.args for clause in requirements(argument, smooth_in))
        yield from own_requirements(node, bool(node.free_symbols & smooth_in))


def own_requirements(node: sp.Basic, in_interior: bool = False) -> list[Clause]:
    """The clauses for the outermost function alone."""
    if node in (sp.nan, sp.zoo, sp.I):
        return [()]
    if not node.args or isinstance(node, (Relational, sp.CRootOf, *_STRUCTURE)):
        return []
    if (facts := facts_of(node)) is None:
        # A function of ours that is known by its values has one everywhere.
        return [] if hasattr(node, "_imp_") else [()]
    return ((in_interior and facts.interior) or facts.domain)(*node.args)


def _by_cases(cases: list[tuple[sp.Basic, ...]], smooth_in: frozenset[sp.Symbol]) -> Iterator[Clause]:
    earlier: Clause = ()
    for value, when in cases:
        yield from (clause + earlier for clause in requirements(when))
        yield from (clause + earlier + _options(~when) for clause in requirements(value, smooth_in))
        earlier += _options(when)
    yield earlier


def _options(condition: sp.Basic) -> Clause:
    """A condition as a clause."""
    if isinstance(condition, sp.Not) and isinstance(inner := condition.args[0], sp.And):
        return tuple(option for part in inner.args for option in _options(~part))
    if isinstance(condition, sp.Or):
        return tuple(option for part in condition.args for option in _options(part))
    return () if condition is sp.false else (condition,)


def _is_always_met(clause: Clause) -> bool:
    """Whether one condition holds by assumption, or those on one quantity cover its axis: d ≠ 0 or d < 1."""
    tests: dict[sp.Expr, list[tuple[sp.Rational, sp.Rational, frozenset[int]]]] = {}
    for condition in clause:
        if by_assumptions(condition):
            return True
        if isinstance(condition, Relational) and not condition.has(sp.oo, -sp.oo):
            offset, varying = switches(condition)[0].as_coeff_Add(rational=True)
            scale, quantity = varying.as_content_primitive()
            side = -1 if quantity.could_extract_minus_sign() else 1
            test = side * scale, offset, accepted_signs(condition.func)
            tests.setdefault(side * quantity, []).append(test)
    for lines in tests.values():
        roots = sorted(-offset / scale for scale, offset, _ in lines)
        points = [*roots, *((a + b) / 2 for a, b in pairwise([roots[0] - 1, *roots, roots[-1] + 1]))]
        if all(any(sp.sign(a * x + b) in signs for a, b, signs in lines) for x in points):
            return True
    return False


@lru_cache(maxsize=4096)
def denominator(node: sp.Expr) -> int | None:
    """A number by which the formula can be multiplied to be whole wherever it is defined, if one is known."""
    if not node.args:
        return int(node.q) if node.is_Rational else 1 if node.is_integer else None
    facts = facts_of(node)
    if facts and facts.whole == Whole.ALWAYS:
        return 1
    if node.is_Pow:
        if node.exp.is_Integer and node.exp > 0:
            return (base := denominator(node.base)) and base ** int(node.exp)
        is_closed = node.base == -1 or (node.exp.is_nonnegative and is_whole(node.base))
        return 1 if is_closed and is_whole(node.exp) else None
    if isinstance(node, sp.Piecewise | sp.Heaviside):
        values = [case.expr for case in node.args] if node.is_Piecewise else node.args[1:]
    elif facts and facts.whole == Whole.FOR_WHOLE_ARGUMENTS:
        values = node.args
    else:
        return None
    parts = [part for value in values if (part := denominator(value))]
    if len(parts) < len(values) or (
        isinstance(node, sp.gamma | sp.factorial | sp.binomial) and max(parts) > 1
    ):
        return None
    return math.prod(parts) if node.is_Mul else math.lcm(*parts)


@lru_cache(maxsize=4096)
def is_whole(formula: sp.Expr) -> bool:
    """Whether it is shown to be a whole number wherever it is defined, its integer symbols being whole.

    >>> d = sp.Symbol("d", integer=True)
    >>> is_whole((d**2 + d) / 2), is_whole(d**2 / 2), is_whole(2**d)
    (True, False, False)
    """
    if (scale := denominator(formula)) in (1, None):
        return scale == 1
    symbols = tuple(formula.free_symbols)
    if not symbols or (polynomial := formula.as_poly(*symbols)) is None:
        return False
    # Its differences at 0 are then whole, and so are all its values, by Newton's formula.
    axes = [range(max(degree, 0) + 1) for degree in polynomial.degree_list()]
    return math.prod(map(len, axes)) <= _MOST_POINTS and all(
        polynomial(*x).is_Integer for x in product(*axes)
    )
