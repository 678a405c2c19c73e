"""The values of real formulas, found without any code of the package.

Fractions are used as far as they reach, and mpmath beyond. A value that two precisions do not agree on, or a
case that rounding may have chosen, is not reported at all.
"""

import math
import operator
import random
from fractions import Fraction
from functools import cache, reduce

import mpmath
import sympy as sp
from sympy.core.relational import Relational

MP = mpmath.MPContext()
# The first is several times the precision of any evaluator's first attempt.
BITS = (700, 900)
# Pole: the formula tends to an infinity there, which floats may carry on with.
UNDEFINED, POLE = "undefined", "pole"
# In place of random noise: the nearest float.
ROUNDING = "rounding"
COMPARISONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
WHOLE_ARITHMETIC = {"Add", "Mul", "Abs", "Min", "Max", "floor", "ceiling", "Mod", "frac", "sign", "Held"}
# Where a function has a pole, and where it has no real value.
EDGES = {
    "log": ([0], lambda x: x < 0),
    "loggamma": ([0], lambda x: x < 0),
    "asin": ([], lambda x: abs(x) > 1),
    "acos": ([], lambda x: abs(x) > 1),
    "acosh": ([], lambda x: x < 1),
    "atanh": ([-1, 1], lambda x: abs(x) > 1),
    "erfinv": ([-1, 1], lambda x: abs(x) > 1),
    "zeta": ([1], lambda x: False),
    **{name: ([0], lambda x: False) for name in ("cot", "csc", "coth", "csch")},
}
ODD = ("sin", "tan", "atan", "asin", "sinh", "tanh", "asinh", "atanh", "erf", "erfinv")
EXACT_VALUES = {
    **{(name, 0): 0 for name in ODD},
    **{(name, 0): 1 for name in ("exp", "cos", "cosh", "erfc")},
    **{(name, 1): 0 for name in ("log", "acos", "acosh")},
}


class NoValue(Exception):
    """``args[0]`` is UNDEFINED or POLE."""


class Unsure(Exception):
    pass


def real(x):
    return MP.mpf(x.numerator) / x.denominator if isinstance(x, Fraction) else x


def is_whole_arithmetic(node):
    if node.is_Pow:
        return node.exp.is_Integer and node.exp > 0 and is_whole_arithmetic(node.base)
    if not node.args:
        return bool(node.is_Rational or node.is_integer)
    return type(node).__name__ in WHOLE_ARITHMETIC and all(map(is_whole_arithmetic, node.args))


class Evaluation:
    """With ``noise``, results are moved as by rounding, except whole numbers that choose a case."""

    def __init__(self, point, noise=None):
        self.point, self.noise, self.sizes = point, noise, [1]

    def sign(self, left, right=Fraction(0)):
        if isinstance(left, Fraction) and isinstance(right, Fraction):
            return (left > right) - (left < right)
        gap = real(left) - real(right)
        if abs(gap) <= MP.ldexp(max(abs(real(left)), abs(real(right)), 1), -BITS[0] // 2):
            raise Unsure
        return int(MP.sign(gap))

    def floor(self, x):
        if isinstance(x, Fraction):
            return Fraction(math.floor(x))
        if abs(x) > 2**200:
            raise Unsure
        nearest = Fraction(int(MP.nint(x)))
        return nearest - (self.sign(x, nearest) < 0)

    def truth(self, node):
        if isinstance(node, Relational):
            return COMPARISONS[node.rel_op](self.sign(*self.arguments(node, True)), 0)
        if isinstance(node, sp.ITE):
            return self.truth(node.args[1 if self.truth(node.args[0]) else 2])
        if not isinstance(node, sp.And | sp.Or):
            return bool(node.func(*map(self.truth, node.args)) if node.args else node)
        found = []
        for part in node.args:
            try:
                found.append(self.truth(part))
            except NoValue as error:
                found.append(error.args[0])
        if isinstance(node, sp.Or) in found:
            return isinstance(node, sp.Or)
        if POLE in found or UNDEFINED in found:
            raise NoValue(POLE if POLE in found else UNDEFINED)
        return found[0]

    def arguments(self, node, choose_a_case=False):
        noise = self.noise
        if choose_a_case and all(map(is_whole_arithmetic, node.args)):
            self.noise = None
        try:
            return [self.value(x) for x in node.args]
        finally:
            self.noise = noise

    def value(self, node):
        if node.is_Symbol:
            return Fraction(self.point[node])
        found = self.computed(node)
        if found and not -50_000 < MP.mag(real(found)) < 50_000:
            raise Unsure
        self.sizes += [abs(real(found))] * bool(found)
        is_short = isinstance(found, Fraction) and found.numerator.bit_length() < 50
        is_exact = (
            is_short and (node.is_Rational or is_whole_arithmetic(node)) and found.denominator in (1, 2)
        )
        if self.noise and found and not is_exact:
            if self.noise == ROUNDING:
                return Fraction(float(found)) if abs(found) < 1e300 else found
            # The libraries find a harmonic number as ψ(x + 1) + γ, which cancels near 0.
            size = abs(real(found)) + isinstance(node, sp.harmonic)
            return real(found) + size * self.noise.uniform(-1, 1) * 2.0**-48
        return found

    def computed(self, node):
        name = type(node).__name__
        if node.is_Rational:
            return Fraction(node.p, node.q)
        if not node.args:
            if node in (sp.nan, sp.zoo):
                raise NoValue(UNDEFINED if node is sp.nan else POLE)
            if node not in (sp.pi, sp.E, sp.EulerGamma):
                raise Unsure
            return +{sp.pi: MP.pi, sp.E: MP.e, sp.EulerGamma: MP.euler}[node]
        if name == "Piecewise":
            return self.value(next((value for value, when in node.args if self.truth(when)), sp.nan))
        jumps = name in ("floor", "ceiling", "frac", "Mod", "sign", "Heaviside", "KroneckerDelta")
        args = self.arguments(node, jumps)
        if not all(isinstance(x, Fraction) for x in args) and name in ("Add", "Mul", "Mod"):
            if name == "Mul" and any(isinstance(x, Fraction) and x == 0 for x in args):
                return Fraction(0)
            args = list(map(real, args))
        x = args[0]
        match name:
            case "Add":
                total = reduce(operator.add, args)
                if not isinstance(total, Fraction) and abs(total) <= MP.ldexp(max(map(abs, args)), -400):
                    raise Unsure
                return total
            case "Mul":
                return reduce(operator.mul, args)
            case "Pow":
                return self.power(*args)
            case "Held" | "Abs":
                return x if name == "Held" else abs(x)
            case "Min" | "Max" | "Peak":
                return (min if name == "Min" else max)(args, key=real)
            case "sign" | "IsNegative":
                return Fraction(self.sign(x) if name == "sign" else self.sign(x) < 0)
            case "Heaviside":
                return [args[1], Fraction(1), Fraction(0)][self.sign(x)]
            case "KroneckerDelta":
                return Fraction(self.sign(*args) == 0)
            case "floor" | "ceiling":
                return self.floor(x) if name == "floor" else -self.floor(-x)
            case "frac" | "Mod":
                modulus = args[1] if name == "Mod" else 1
                if not modulus:
                    raise NoValue(UNDEFINED)
                whole = self.floor(x / modulus)
                return x - modulus * (whole if isinstance(x, Fraction) else real(whole))
            case "LogAddExp":
                low, high = sorted(map(real, args))
                if high - low > 10**7:
                    raise Unsure
                return high + MP.log1p(MP.exp(low - high))
        return self.special(name, args)

    def power(self, base, exponent):
        is_whole = exponent == self.floor(exponent) if self.sign(base) <= 0 else False
        if abs(real(exponent)) > 20_000 and abs(base) not in (0, 1):
            raise Unsure
        if self.sign(base) == 0:
            if self.sign(exponent) < 0:
                raise NoValue(POLE)
            return Fraction(self.sign(exponent) == 0)
        if isinstance(base, Fraction) and isinstance(exponent, Fraction) and exponent.denominator == 1:
            if (
                abs(exponent) * max(abs(base.numerator), base.denominator).bit_length() < 10**5
                or abs(base) == 1
            ):
                return base ** int(exponent)
            raise Unsure
        if base < 0 and not is_whole:
            raise NoValue(UNDEFINED)
        return MP.power(real(base), real(exponent))

    def special(self, name, args):
        x = args[0]
        if isinstance(x, Fraction) and (name, x) in EXACT_VALUES:
            return Fraction(EXACT_VALUES[name, x])
        poles, is_outside = EDGES.get(name, ([], lambda x: False))
        if any(self.sign(x, Fraction(pole)) == 0 for pole in poles):
            raise NoValue(POLE)
        if is_outside(x):
            raise NoValue(UNDEFINED)
        if name == "binomial" and isinstance(args[1], Fraction) and args[1].denominator == 1:
            if args[1] > 500:
                raise Unsure
            count = int(args[1])
            return math.prod(((x - k) / (k + 1) for k in range(count)), start=int(count >= 0) + 0 * x)
        shifted = name in ("factorial", "binomial", "harmonic")
        for y in (y for y in ([x + 1] if shifted else args if name in ("gamma", "beta") else []) if y < 0.5):
            if y == self.floor(y):
                raise NoValue(POLE)
            if abs(real(y) - MP.nint(real(y))) < 2.0**-100:
                raise Unsure
        # mpmath takes seconds for these beyond such sizes.
        limit = 60 if name in ("zeta", "harmonic") else 2**200 if name in ("log", "atan", "asinh") else 10**7
        if any(abs(y) > limit for y in args) or (name == "erfinv" and abs(x) > 0.999999):
            raise Unsure
        if name in ("gamma", "factorial") and isinstance(x, Fraction) and x.denominator == 1 and x < 3000:
            return Fraction(math.factorial(int(x) - (name == "gamma")))
        return getattr(MP, name)(*map(real, args * 2 if name == "beta" and len(args) == 1 else args))

    def of(self, formula):
        try:
            return self.truth(formula) if not isinstance(formula, sp.Expr) else self.value(formula)
        except NoValue as error:
            return error.args[0]


def _close(first, second, tolerance):
    if isinstance(first, str | bool) or isinstance(second, str | bool):
        return first == second
    return abs(real(first) - real(second)) <= tolerance * abs(real(second))


def true_value(formula, point):
    """A Fraction, a number good to 300 bits, a truth value, UNDEFINED or POLE. None if it is not sure."""
    found = []
    for MP.prec in BITS:
        try:
            found.append(Evaluation(point).of(formula))
        except Unsure:
            return None
        if isinstance(found[0], Fraction):
            return found[0]
    return found[1] if _close(*found, MP.ldexp(1, -300)) else None


@cache
def suits_floats(formula, pairs, value):
    """Whether floats should give nine digits of the value, and whether they may refuse with NaN."""
    noise = random.Random(0)
    with MP.workprec(BITS[0]):
        try:
            runs = [Evaluation(dict(pairs), source) for source in [noise] * 6 + [ROUNDING]]
            is_steady = all(_close(run.of(formula), value, 1e-10) for run in runs)
        except Unsure:
            return False, False
    sizes = runs[0].sizes
    return is_steady and min(sizes) > 1e-150 and max(sizes) < 1e150, max(sizes) >= 2**46
