"""Densities as users give them: bare formulas that mean nothing outside a support, and ``sympy.stats``."""

from contextlib import suppress

import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.symbolic.exact import exact
from markovdecon.symbolic.functions import requirements
from markovdecon.symbolic.regions import partition
from markovdecon.symbolic.time_limits import remembered


@remembered(256)
def undefined_where(formula: sp.Expr, x: sp.Symbol) -> tuple[sp.Basic, ...]:
    """Conditions under which the formula has no value, and which may hold on an interval of ``x``.

    Each is meaningful where those before it fail.
    """

    def may_hold(condition: sp.Basic) -> bool:
        with suppress(AnalysisError):
            return any(region.values[0] != sp.false for region in partition((condition,), x))
        return True

    # A pole is a single point.
    clauses = (c for c in requirements(formula) if not any(isinstance(o, sp.Ne) and o.has(x) for o in c))
    conditions = dict.fromkeys(sp.And(*(~option.doit() for option in clause)) for clause in clauses)
    return tuple(condition for condition in conditions if condition.has(x) and may_hold(condition))


def zero_where_undefined(density: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """The density on the whole line.

    >>> x = sp.Symbol("x", real=True)
    >>> zero_where_undefined(sp.sqrt(x) * sp.exp(-x), x)
    Piecewise((0, x < 0), (sqrt(x)*exp(-x), True))
    """
    cases = [(0, outside) for outside in undefined_where(density, x)]
    if not cases:
        return density
    whole = density.replace(_lacks_last_case, lambda node: sp.Piecewise(*node.args, (0, True)))
    if whole != density:
        return zero_where_undefined(whole, x)
    return sp.Piecewise(*cases, (density, True), evaluate=False)


def _lacks_last_case(node: sp.Basic) -> bool:
    return isinstance(node, sp.Piecewise) and node.args[-1].cond != sp.true


def density_of(variable: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """The density of a·X + b on the whole line, where X is a continuous variable of ``sympy.stats``."""
    # It takes a quarter of a second to import.
    from sympy.stats.crv import SingleContinuousDistribution
    from sympy.stats.rv import RandomSymbol

    drawn = variable.atoms(RandomSymbol) if isinstance(variable, sp.Expr) else ()
    law = getattr(next(iter(drawn)).pspace, "distribution", None) if len(drawn) == 1 else None
    if not isinstance(law, SingleContinuousDistribution) or not isinstance(law.set, sp.Interval):
        raise InputError(
            f"a noise needs one continuous variable of sympy.stats, whose values fill an interval and whose "
            f"parameters are not random, such as Exponential('S', 2); {variable!r} is none"
        )
    if x.name in {symbol.name for symbol in law.free_symbols}:
        raise InputError(f"the law of {variable} has a parameter named {x}, which stands for the noise")
    law, draw = exact(law, "the law"), sp.Dummy(real=True)
    line = exact(variable.xreplace(dict.fromkeys(drawn, draw)), "the variable").as_poly(draw)
    if line is None or line.degree() != 1 or not (line.LC().is_positive or line.LC().is_negative):
        raise InputError(
            f"{variable} is not a·X + b with a known sign of a: make the noise from X, and transform it "
            "where it is used"
        )
    scale, offset = line.all_coeffs()
    lower, upper = (scale * end + offset for end in (law.set.inf, law.set.sup)[:: sp.sign(scale)])
    bare = sp.expand_func(law.pdf((x - offset) / scale).rewrite(sp.catalan, sp.gamma)) / abs(scale)
    if bare.has(sp.Sum, sp.Integral):
        raise InputError(f"sympy has no closed form for the density of {variable}: give one to Noise")
    if isinstance(cases := sp.piecewise_fold(bare), sp.Piecewise) and cases.args[-1] == (0, True):
        return cases
    inside = sp.And(lower.is_infinite is True or x > lower, upper.is_infinite is True or x < upper)
    return sp.Piecewise((bare, inside), (0, True))
