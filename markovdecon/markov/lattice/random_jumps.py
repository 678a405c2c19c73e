"""Jumps written with sympy.stats variables, as moves that draw counts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.description import counts
from markovdecon.markov.description.continuous import is_statistic
from markovdecon.markov.description.draws import Count, NoMomentError, exact_mean
from markovdecon.markov.description.process import Transition

# A count with more values is quicker as a draw than as a move for each; more moves take minutes to check.
_MOST_VALUES, _MOST_MOVES = 64, 4096
# A variable, as a formula in some counts.
_Translation = tuple[sp.Expr, list[Count]]


def random_variables(formula: sp.Basic) -> list[sp.Basic]:
    """The sympy.stats variables in a formula, those in others' parameters included, in a fixed order."""
    return list(dict.fromkeys(node for node in sp.preorder_traversal(formula) if hasattr(node, "pspace")))


def with_counts(move: Transition, level: sp.Symbol) -> list[Transition]:
    """The same move, with a variable of few values replaced by each in turn, and any other by counts."""
    moves = []
    jump = move.jump.replace(is_statistic, lambda node: _evaluated(node, level))
    for part in _by_values(replace(move, jump=jump)):
        moves.append(_counted(part, level))
        if len(moves) > _MOST_MOVES:
            raise InputError(f"the jump {move.jump} has over {_MOST_MOVES:,} cases")
    return moves


def _law(variable: sp.Basic) -> tuple[str, sp.Basic]:
    """The name of a variable's family, and sympy's distribution."""
    law = getattr(variable.pspace, "distribution", None)
    if law is None:
        raise InputError(f"{variable} has no distribution of its own")
    law = law.args[0] if type(law).__name__ == "CompoundDistribution" else law
    return type(law).__name__.replace("Distribution", ""), law


def _table(variable: sp.Basic) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """All its values with their probabilities, if they are few.

    They come from the law's parameters. sympy's own table loses mass at a state where two values coincide.
    """
    family, law = _law(variable)
    if not hasattr(law, "pmf") or not hasattr(law, "dict") or random_variables(law):
        return None
    match family, law.args:
        case "Binomial" | "Die", (size, *_) if not (size.is_Integer and size <= _MOST_VALUES):
            return None
        case "Bernoulli", (success, gain, loss):
            return [(gain, success), (loss, 1 - success)]
        case "Binomial", (n, success, gain, loss):
            chances = (sp.binomial(n, k) * success**k * (1 - success) ** (n - k) for k in range(n + 1))
            return [(k * gain + (n - k) * loss, chance) for k, chance in enumerate(chances)]
        case "DiscreteUniform", values:
            return [(value, sp.Rational(1, len(values))) for value in values]
        case "FiniteHandmade", (table,):
            return _normalised(variable, list(table.items()))
    if not isinstance(law.set, set | sp.FiniteSet | sp.Range) or sp.Tuple(*_members(law.set)).free_symbols:
        return None
    return _normalised(variable, [(sp.S(k), sp.expand_func(law.pmf(k))) for k in law.set])


def _members(values: Iterable[sp.Expr]) -> Iterable[sp.Expr]:
    return values.args if isinstance(values, sp.Range) else values


def _normalised(variable: sp.Basic, table: list[tuple[sp.Expr, sp.Expr]]) -> list[tuple[sp.Expr, sp.Expr]]:
    """Floats that were typed may miss a total of 1 in their last digits."""
    total = sp.Add(*(chance for _, chance in table))
    if total.is_number and abs(total - 1) > 1e-9:
        raise InputError(f"the probabilities of {variable} add up to {total}, not to 1")
    return [(value, chance / total) for value, chance in table] if total.is_number else table


def _by_values(move: Transition) -> Iterator[Transition]:
    for variable in random_variables(move.jump):
        if (table := _table(variable)) is not None:
            for value, chance in table:
                jump = move.jump.xreplace({variable: value})
                yield from _by_values(replace(move, probability=move.probability * chance, jump=jump))
            return
    yield move


def _evaluated(statistic: sp.Expr, level: sp.Symbol) -> sp.Expr:
    """An Expectation, a Variance or the like. It is a number, whatever its variables are drawn to be."""
    from sympy import stats

    if isinstance(statistic, stats.Probability) and len(statistic.args) == 1:
        formula = sp.Piecewise((1, statistic.args[0]), (0, True))
    elif isinstance(statistic, stats.Expectation) and len(statistic.args) == 1:
        (formula,) = statistic.args
    elif not isinstance(statistic, stats.Expectation | stats.Probability):
        in_means = statistic.rewrite(stats.Expectation)
        return in_means.replace(is_statistic, lambda node: _evaluated(node, level))
    else:
        raise InputError(f"a jump cannot hold the conditional {statistic}; put its value in its place")
    try:
        parts = with_counts(Transition((), sp.S.One, (), jump=formula), level)
        return sp.expand(sp.Add(*(part.probability * exact_mean(part.jump, part.draws) for part in parts)))
    except NoMomentError as error:
        raise InputError(f"a jump holds {statistic}, which was not found: {error}") from error


def _counted(move: Transition, level: sp.Symbol) -> Transition:
    variables = random_variables(move.jump)
    inner = [x for variable in variables for x in random_variables(variable.pspace)]
    outer = {x: _translated(x, level) for x in variables if x not in inner}
    jump = move.jump.xreplace({variable: formula for variable, (formula, _) in outer.items()})
    if len(set(inner)) < len(inner) or random_variables(jump):
        raise InputError(f"the variables in the jump {move.jump} must be independent")
    return replace(move, jump=jump, draws=tuple(draw for _, made in outer.values() for draw in made))


def _translated(variable: sp.Basic, level: sp.Symbol) -> _Translation:
    family, law = _law(variable)
    made: list[Count] = []

    def drawn(kind: type[Count], *parameters: sp.Expr) -> sp.Symbol:
        symbol = sp.Dummy(variable.symbol.name, integer=True, nonnegative=True)
        made.append(kind(symbol, tuple(map(sp.S, parameters))))
        return symbol

    def negative_binomial(successes: sp.Expr, success: sp.Expr) -> sp.Symbol:
        return drawn(counts.NegativeBinomial, successes, success, 1 - success)

    match family, law.args:
        case "Poisson", (mean,) if len(mixing := random_variables(mean)) == 1:
            fixed, slope, (kind, inner) = *_line(mean, mixing[0]), _law(mixing[0])
            if kind == "Uniform":
                return drawn(
                    counts.SpreadPoisson, fixed + slope * inner.left, slope * (inner.right - inner.left)
                ), made
            if kind not in ("Exponential", "Gamma"):
                raise InputError(
                    f"the mean of {variable} may be finite, uniform, exponential or gamma, not {kind}"
                )
            shape, scale = (1, 1 / inner.rate) if kind == "Exponential" else inner.args
            rest = drawn(counts.Poisson, fixed) if fixed != 0 else 0
            return rest + negative_binomial(shape, 1 / (1 + slope * scale)), made
        case _ if random_variables(law):
            raise InputError(f"the parameters of {variable} cannot be random, unless they take few values")
        case "Poisson", (mean,):
            return drawn(counts.Poisson, mean), made
        case "Skellam" | "Hermite", (first, second):
            weight = -1 if family == "Skellam" else 2
            return drawn(counts.Poisson, first) + weight * drawn(counts.Poisson, second), made
        case "Geometric" | "FlorySchulz", (success,):
            return 1 + negative_binomial(1 if family == "Geometric" else 2, success), made
        case "NegativeBinomial", (successes, p):
            # sympy's releases differ in which outcome p is the probability of.
            return negative_binomial(successes, p if _counts_failures(law) else 1 - p), made
        case "Binomial", (trials, success, gain, loss):
            return loss * trials + (gain - loss) * drawn(counts.Binomial, trials, success, 1 - success), made
        case "Zeta", (exponent,):
            return drawn(counts.Zeta, exponent - 1), made
        case "Die", (sides,):
            return drawn(counts.Uniform, sides), made
    formula = _by_formula(variable, law, level)
    size = formula.upper - formula.lower + 1
    if size != sp.oo and sp.cancel(formula.parameters[2] * size) == 1:
        return formula.lower - 1 + drawn(counts.Uniform, size), made
    return formula.symbol, [formula]


def _counts_failures(law: sp.Basic) -> bool:
    return bool(type(law)(1, sp.Rational(1, 3)).pdf(0) == sp.Rational(1, 3))


def _line(mean: sp.Expr, variable: sp.Basic) -> tuple[sp.Expr, sp.Expr]:
    x = sp.Dummy()
    line = mean.xreplace({variable: x}).as_poly(x)
    if line is None or line.degree() != 1:
        raise InputError(f"the mean {mean} must be linear in {variable}")
    return line.nth(0), line.nth(1)


def _ends(values: sp.Basic) -> tuple[sp.Expr, sp.Expr] | None:
    if values in (sp.S.Naturals, sp.S.Naturals0):
        return values.inf, sp.oo
    if isinstance(values, sp.Range) and values.step == 1 and values.start.is_Integer:
        return values.start, values.stop - 1
    if isinstance(values, sp.Intersection) and sp.S.Naturals0 in values.args and len(values.args) == 2:
        (interval,) = set(values.args) - {sp.S.Naturals0}
        return (interval.start, interval.end) if isinstance(interval, sp.Interval) else None
    return None


def _by_formula(variable: sp.Basic, law: sp.Basic, level: sp.Symbol) -> counts.ByFormula:
    if (ends := _ends(law.set)) is None or not ends[0].is_Integer:
        raise InputError(
            f"{variable} must take consecutive whole numbers from a least one on, not the values {law.set}"
        )
    symbol = sp.Dummy(variable.symbol.name, integer=True, nonnegative=ends[0] >= 0 or None)
    mass = (law.pmf if hasattr(law, "pmf") else law.pdf)(symbol)
    if isinstance(mass, sp.Piecewise) and isinstance(law.set, sp.Range) and len(mass.args) == 2:
        # sympy wraps the formula in the condition that the value is in the range.
        (inside, condition), (outside, _) = mass.args
        bounds = {(symbol >= ends[0]).canonical, (symbol <= ends[1]).canonical}
        mass = (
            inside
            if outside == 0 and {getattr(x, "canonical", x) for x in sp.And.make_args(condition)} <= bounds
            else mass
        )
    mass = sp.expand_func(mass.rewrite(sp.gamma)) if mass.has(sp.beta) else mass
    return counts.ByFormula(symbol, (*ends, mass), level)


def written_jump(move: Transition) -> sp.Expr:
    """A move's jump, with a sympy.stats variable for each count."""
    if not move.draws:
        return move.jump
    from sympy import stats

    def variable(draw: Count, name: str) -> sp.Basic:
        first, *others = draw.parameters
        match draw:
            case counts.Poisson():
                return stats.Poisson(name, first)
            case counts.SpreadPoisson():
                return stats.Poisson(name, stats.Uniform(f"{name}_mean", first, first + others[0]))
            case counts.Binomial():
                return stats.Binomial(name, first, others[0])
            case counts.NegativeBinomial():
                counts_failures = _counts_failures(
                    stats.NegativeBinomial("x", 1, sp.S.Half).pspace.distribution
                )
                return stats.NegativeBinomial(name, first, others[0 if counts_failures else 1])
            case counts.Uniform():
                return stats.Die(name, first)
            case counts.Zeta():
                return stats.Zeta(name, first + 1)
        value = sp.Symbol(name, integer=True)
        return stats.DiscreteRV(value, others[1].subs(draw.symbol, value), sp.Range(first, others[0] + 1))

    names: list[str] = []
    for name in (draw.symbol.name for draw in move.draws):
        names.append(name + "′" * sum(other.rstrip("′") == name for other in names))
    return move.jump.xreplace(
        {x.symbol: variable(x, name) for x, name in zip(move.draws, names, strict=True)}
    )
