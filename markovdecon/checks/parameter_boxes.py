"""A claim for all values of some parameters.

Each parameter is replaced by an unknown constant in its range, and the claim is proved once for the whole
box. If that fails, the box is halved. Its corners and its middle are tried as numbers, since a refutation
needs one.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice, product

import sympy as sp

from markovdecon.checks.verdict import Verdict
from markovdecon.errors import InputError
from markovdecon.progress import task
from markovdecon.symbolic.exact import Number, allows
from markovdecon.symbolic.rounding import Reader
from markovdecon.symbolic.time_limits import within
from markovdecon.symbolic.unknowns import Unknown, simple_between

# For each parameter, or its name: the two ends of a range, or one number.
Over = Mapping[sp.Symbol | str, tuple[Number, Number] | sp.Interval | Number] | None
Values = dict[sp.Symbol, sp.Expr]

# Each box and each corner costs a whole proof. The manual promises an answer within the minute.
_MOST_BOXES, _MOST_CORNERS, _SECONDS = 64, 16, 60
# Cutting more off a range that lacks an end seldom helps, since what is left still lacks it.
_MOST_OPEN_CUTS = 3


@dataclass(frozen=True)
class Extent:
    """The values of ``symbol`` from ``lower`` to ``upper`` that it may take."""

    symbol: sp.Symbol
    lower: sp.Expr
    upper: sp.Expr
    # The symbol, with the sign that a range gives it whose end at 0 is left out.
    signed: sp.Symbol

    def __str__(self) -> str:
        if self.lower == self.upper:
            return f"{self.symbol} = {_shown(self.lower)}"
        low, high = (end in self.ends() for end in (self.lower, self.upper))
        return f"{self.symbol} in {'(['[low]}{_shown(self.lower)}, {_shown(self.upper)}{')]'[high]}"

    def ends(self) -> list[sp.Expr]:
        return [
            end
            for end in dict.fromkeys((self.lower, self.upper))
            if end.is_finite and allows(self.signed, end)
        ]

    def middle(self) -> sp.Expr:
        if self.lower == self.upper:
            return self.lower
        return simple_between(self.lower, self.upper, bool(self.symbol.is_integer))

    def constant(self) -> sp.Expr:
        return self.lower if self.lower == self.upper else Unknown(self.signed, self.lower, self.upper)

    def halves(self) -> list["Extent"]:
        middle = self.middle()
        return [replace(self, upper=middle), replace(self, lower=middle + int(bool(self.symbol.is_integer)))]


ParameterBox = tuple[Extent, ...]


def _shown(number: sp.Expr) -> str:
    if number.is_infinite:
        return "∞" if number > 0 else "-∞"
    return (
        f"{float(number):.6g}" if number.is_Rational and (number.q > 9 or 10 % number.q == 0) else str(number)
    )


def described(box: ParameterBox) -> str:
    return " and ".join(map(str, box))


def box_of(over: Over, parameters: Iterable[sp.Symbol], read: Reader) -> ParameterBox:
    """A user's ranges, checked."""
    if not isinstance(over, Mapping | None):
        raise InputError(f'over must map parameters to ranges, as {{"sigma": (0.1, 3)}} does, not {over!r}')
    named = {symbol.name: symbol for symbol in parameters}
    if len({str(key) for key in over or {}}) < len(over or {}):
        raise InputError("over names a parameter twice")
    for name in sorted({str(key) for key in over or {}} - named.keys()):
        others = f"its parameters are {', '.join(sorted(named))}" if named else "it has none"
        raise InputError(f"{name} is not a parameter of this process: {others}")
    return tuple(_extent(named[str(key)], given, read) for key, given in (over or {}).items())


def _extent(symbol: sp.Symbol, given: object, read: Reader) -> Extent:
    def end(value: object) -> sp.Expr:
        is_infinite = isinstance(value, float) and math.isinf(value)
        number = sp.S(value) if is_infinite else read(value, f"an end of the range of {symbol}")
        if not (isinstance(number, sp.Expr) and number.is_number and number.is_extended_real):
            raise InputError(f"the range of {symbol} must have real numbers for its ends, not {value!r}")
        return number

    signed = symbol
    if isinstance(given, sp.Interval):
        signed, given = _signed_by(given, symbol), (given.inf, given.sup)
    ends = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given] * 2
    if len(ends) != 2:
        raise InputError(f"the range of {symbol} must be a pair (lowest, highest), not {given!r}")
    lower, upper = map(end, ends)
    if symbol.is_integer:
        lower, upper = sp.ceiling(lower), sp.floor(upper)
    if lower > upper or (lower == upper and lower.is_infinite):
        raise InputError(f"the range of {symbol} is empty: {given!r}")
    extent = Extent(symbol, lower, upper, signed)
    # An end at 0 stands for the values beside it.
    beside = [x for x in (lower, upper) if x.is_finite and (x != 0 or lower == upper)]
    for value in (*beside, extent.middle(), *([-1] * bool(lower == -sp.oo)), *([1] * bool(upper == sp.oo))):
        if not allows(symbol, sp.S(value)):
            raise InputError(f"the range of {symbol} holds values that its Symbol's assumptions rule out")
    if symbol.is_integer and not allows(signed, sp.S.Zero):
        return replace(extent, lower=lower + int(lower == 0), upper=upper - int(upper == 0))
    return extent


def _signed_by(interval: sp.Interval, symbol: sp.Symbol) -> sp.Symbol:
    for end, is_open, sign in (
        (interval.inf, interval.left_open, "positive"),
        (interval.sup, interval.right_open, "negative"),
    ):
        if is_open and end == 0:
            symbol = sp.Symbol(symbol.name, integer=symbol.is_integer, **{sign: True})
        elif is_open and end.is_finite:
            raise InputError(f"the range of {symbol} must include its ends, unless they are 0 or infinite")
    return symbol


def on_box(
    claim: str, box: ParameterBox, judge: Callable[[Values], Verdict], admit: Callable[[Values], object]
) -> Verdict:
    """The verdict for all values in the box. ``admit`` raises an error where there is no process."""
    for corner in _points(box):
        _at(corner, admit)
    with task(f"{claim}, for {described(box)}"):
        found = within(_SECONDS, lambda: _searched(claim, box, judge))
    if found is None:
        return Verdict(
            claim, "undecided", f"No proof for {described(box)} was found in time; try a narrower range."
        )
    return found


def _points(box: ParameterBox) -> Iterator[Values]:
    symbols = [extent.symbol for extent in box]
    yield {extent.symbol: extent.middle() for extent in box}
    for corner in islice(product(*(extent.ends() or [extent.middle()] for extent in box)), _MOST_CORNERS):
        yield dict(zip(symbols, corner, strict=True))


def _point_text(values: Values) -> str:
    return " and ".join(f"{symbol} = {_shown(value)}" for symbol, value in values.items())


def _at(values: Values, work: Callable[[Values], object]) -> object:
    try:
        return work(values)
    except InputError as error:
        raise InputError(f"at {_point_text(values)}, {error}") from error


def _searched(claim: str, whole: ParameterBox, judge: Callable[[Values], Verdict]) -> Verdict:
    pending, proofs, tried = [(whole, 0)], list[tuple[ParameterBox, Verdict]](), set[tuple[sp.Expr, ...]]()
    for _ in range(_MOST_BOXES):
        box, depth = pending.pop(0)
        verdict = judge({extent.symbol: extent.constant() for extent in box})
        # With the symbols left free, algebra may prove it for all that their assumptions allow.
        if verdict or (depth == 0 and (verdict := judge({}))):
            proofs.append((box, verdict))
            if not pending:
                return _proved(whole, proofs)
            continue
        points = [values for values in _points(box) if tuple(values.values()) not in tried]
        tried.update(tuple(values.values()) for values in points)
        if failure := _failure(claim, points, judge):
            return failure[0]
        wide = [k for k, extent in enumerate(box) if extent.lower != extent.upper]
        is_open = any(len(box[k].ends()) < 2 for k in wide)
        if not wide or (is_open and depth >= _MOST_OPEN_CUTS * len(wide)):
            break
        k = wide[depth % len(wide)]
        pending += [((*box[:k], half, *box[k + 1 :]), depth + 1) for half in box[k].halves()]
    reason = f"It is proved at {len(tried)} values, but no one proof covers {described(box)}."
    return Verdict(claim, "supported", reason)


def _failure(claim: str, points: list[Values], judge: Callable[[Values], Verdict]) -> list[Verdict]:
    """A refutation at one of the points, or else a verdict that is no proof; nothing if all are proved."""
    unproved = []
    for values in points:
        verdict = _at(values, judge)
        assert isinstance(verdict, Verdict)
        reason = f"At {_point_text(values)}: {verdict.reason}"
        if verdict.status == "refuted":
            return [Verdict(verdict.claim, "refuted", reason, witness=values, premises=(verdict,))]
        if not verdict:
            unproved.append(Verdict(verdict.claim, verdict.status, reason, premises=verdict.premises))
    return sorted(unproved, key=lambda found: found.status == "supported")


def _proved(whole: ParameterBox, proofs: list[tuple[ParameterBox, Verdict]]) -> Verdict:
    parts = tuple(replace(found, reason=f"For all {described(box)}: {found.reason}") for box, found in proofs)
    if len(parts) == 1:
        return parts[0]
    reason = f"For all {described(whole)}, by a proof on each of {len(parts)} parts."
    return Verdict(parts[0].claim, "proved", reason, premises=parts)
