"""Numbers put into a formula exactly, with no case left to sympy's judgement.

sympy's ``subs`` compares numbers by a few of their digits: it takes floor(erf(30)) for 1, and tanh of a
disguised 0 for negative. It also goes on in complex numbers where a real formula is undefined, and writes out
3**(10**18) if it is asked to.
"""

from collections.abc import Callable, Mapping

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanFunction

from markovdecon.symbolic.exponentials import Held, Peak
from markovdecon.symbolic.functions import (
    KINKS,
    STAIRS,
    STEPS,
    accepted_signs,
    facts_of,
    own_requirements,
    step_values,
)
from markovdecon.symbolic.time_limits import sympy_may_fail
from markovdecon.symbolic.unknowns import Unknown

# The sign of a real number, or None if it is not proved.
SignOf = Callable[[sp.Expr], int | None]

# The longest power and the greatest factorial that are written out. Each takes sympy some milliseconds.
_MOST_BITS, _MOST_FACTORIAL = 2**17, 2000
FACTORIALS = (sp.factorial, sp.gamma, sp.loggamma, sp.binomial, sp.beta, sp.harmonic, sp.zeta)
# Stands for the undefined value, of a condition too.
UNDEFINED = sp.nan


class _Undecided(Exception):
    """A part is to stay as it is written."""


@sympy_may_fail()
def substituted(formula: sp.Basic, values: Mapping[sp.Symbol, sp.Rational], sign_of: SignOf) -> sp.Basic:
    """An equal formula at those values, or ``UNDEFINED``.

    A part that would be too long, or whose case ``sign_of`` cannot tell, keeps its symbols.

    >>> d = sp.Symbol("d", integer=True)
    >>> formula = sp.Mod(3**d, 7) + sp.floor(sp.erf(d))
    >>> substituted(formula, {d: sp.Integer(10**18)}, lambda number: None)
    floor(erf(d)) + 4
    """
    return _Substitution(values, sign_of).of(formula)


class _Substitution:
    def __init__(self, values: Mapping[sp.Symbol, sp.Rational], sign_of: SignOf) -> None:
        self._values, self._sign_of = values, sign_of
        self._known: dict[sp.Basic, sp.Basic] = dict(values)

    def of(self, node: sp.Basic) -> sp.Basic:
        if node not in self._known:
            try:
                self._known[node] = self._computed(node)
            except _Undecided:
                self._known[node] = node
        return self._known[node]

    def _computed(self, node: sp.Basic) -> sp.Basic:
        if not node.args:
            return UNDEFINED if own_requirements(node) else node
        if isinstance(node, sp.Piecewise):
            return self._by_cases(node)
        if isinstance(node, BooleanFunction):
            return self._logical(node)
        if not (isinstance(node, Relational) or facts_of(node)):
            if any(abs(self._values.get(x, 0)) > _MOST_FACTORIAL for x in node.free_symbols):
                raise _Undecided
            return node.subs(self._values)
        if isinstance(node, sp.Mod) and (residue := self._residue(*node.args)) is not None:
            return sp.Integer(residue)
        parts = [self.of(argument) for argument in node.args]
        if UNDEFINED in parts:
            return UNDEFINED
        if node.is_Add or node.is_Mul:
            return node.func(*parts)
        if any(part.free_symbols & self._values.keys() for part in parts):
            raise _Undecided
        if any(part.free_symbols or part.has(Unknown) for part in parts):
            return node.func(*parts)
        return self._at_numbers(node, parts)

    def _sign(self, number: sp.Expr) -> int:
        if number.is_Number and number is not UNDEFINED:
            return int(sp.sign(number))
        if (sign := self._sign_of(number)) is None:
            raise _Undecided
        return sign

    def _holds(self, comparison: type, left: sp.Expr, right: sp.Expr) -> bool:
        return (0 if left == right else self._sign(left - right)) in accepted_signs(comparison)

    def _at_numbers(self, node: sp.Basic, parts: list[sp.Expr]) -> sp.Basic:
        first = parts[0]
        if isinstance(node, Relational):
            return sp.S(self._holds(node.func, *parts))
        if node.is_Pow and not parts[1].is_Rational and self._sign(first) <= 0:
            # The exponent may be a whole number in disguise.
            whole = self._floor(parts[1])
            parts = [first, whole if self._holds(sp.Eq, whole, parts[1]) else parts[1]]
        facts = facts_of(node)
        for clause in facts.domain(*parts) if facts else ():
            if not any(self._holds(condition.func, *condition.args) for condition in clause):
                return UNDEFINED
        if isinstance(node, sp.Abs):
            return -first if self._sign(first) < 0 else first
        if isinstance(node, (*KINKS, Peak)):
            beats = sp.Lt if isinstance(node, sp.Min) else sp.Gt
            for other in parts[1:]:
                first = other if self._holds(beats, other, first) else first
            return first
        if isinstance(node, STEPS):
            switch = first - parts[1] if isinstance(node, sp.KroneckerDelta) else first
            return self.of(step_values(node)[self._sign(switch)])
        if isinstance(node, STAIRS):
            if isinstance(node, sp.floor | sp.ceiling):
                return self._floor(first) if isinstance(node, sp.floor) else -self._floor(-first)
            modulus = parts[1] if isinstance(node, sp.Mod) else 1
            return first - modulus * self._floor(first / modulus)
        if is_too_long(node, parts):
            raise _Undecided
        return first if type(node) is Held else node.func(*parts)

    def _floor(self, number: sp.Expr) -> sp.Integer:
        if number.is_Rational:
            return sp.Integer(number.p // number.q)
        # Thirty digits name the nearest whole number, and exact signs confirm it.
        if self._sign(10**20 - number) <= 0 or self._sign(10**20 + number) <= 0:
            raise _Undecided
        if not (rough := number.evalf(30)).is_Number or abs(rough) > 10**20:
            raise _Undecided
        nearest = sp.Integer(round(rough) if abs(rough) > 0.25 else 0)
        side = self._sign(number - nearest)
        if side and self._sign(number - nearest - side) != -side:
            raise _Undecided
        return nearest - int(side < 0)

    def _residue(self, node: sp.Expr, divisor: sp.Expr) -> int | None:
        """A remainder of sums, products and powers of whole numbers, without writing the powers out."""
        if not (modulus := self.of(divisor)).is_Integer or modulus == 0:
            return None
        if node.is_Pow and (exponent := self.of(node.exp)).is_Integer and exponent >= 0:
            base = self._residue(node.base, modulus)
            return None if base is None else pow(base, int(exponent), int(modulus))
        if node.is_Add or node.is_Mul:
            parts = [self._residue(part, modulus) for part in node.args]
            return None if None in parts else int(node.func(*parts)) % int(modulus)
        return int(value) % int(modulus) if (value := self.of(node)).is_Integer else None

    def _by_cases(self, node: sp.Piecewise) -> sp.Expr:
        open_cases = []
        for value, when in node.args:
            if (truth := self.of(when)) is sp.false:
                continue
            if truth is UNDEFINED:
                break
            open_cases.append((self.of(value), truth))
            if truth is sp.true:
                break
        return sp.Piecewise(*open_cases) if open_cases else UNDEFINED

    def _logical(self, node: BooleanFunction) -> sp.Basic:
        parts = [self.of(argument) for argument in node.args]
        if isinstance(node, sp.ITE) and parts[0] in (sp.true, sp.false):
            return parts[1] if parts[0] else parts[2]
        if UNDEFINED not in parts:
            return node.func(*parts)
        if (overruling := {sp.And: sp.false, sp.Or: sp.true}.get(node.func)) in parts:
            return overruling
        if all(part in (UNDEFINED, sp.true, sp.false) for part in parts):
            return UNDEFINED
        raise _Undecided


def is_too_long(node: sp.Expr, parts: list[sp.Expr]) -> bool:
    """Whether sympy would write out an absurd number of digits for a call at those arguments."""
    if isinstance(node, FACTORIALS):
        sizes = parts[1:] if isinstance(node, sp.binomial) and parts[1].is_Integer else parts
        return any(x.is_Rational and abs(x) > _MOST_FACTORIAL for x in sizes)
    if not (node.is_Pow or isinstance(node, sp.exp)) or (node.is_Pow and parts[0] in (-1, 0, 1)):
        return False
    # sympy turns exp(n·log 3) into 3**n.
    base, exponent = parts if node.is_Pow else (sp.Tuple(*parts[0].atoms(sp.log)), parts[0])
    if not (numbers := base.atoms(sp.Rational)):
        return False
    bits = sum(x.p.bit_length() + x.q.bit_length() for x in numbers)
    return any(abs(x) * bits > _MOST_BITS for x in exponent.atoms(sp.Rational))
