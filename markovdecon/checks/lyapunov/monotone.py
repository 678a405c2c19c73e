"""The drift condition on a lattice whose parameters are left as symbols, by monotonicity in the level."""

import sympy as sp

from markovdecon.checks.claims import DRIFT
from markovdecon.checks.lyapunov.drift import proved_drift
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import Phase
from markovdecon.markov.drift import DriftCertificate
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.on_spans import on_span, ranges_on
from markovdecon.markov.spans import Tail
from markovdecon.symbolic.slopes import is_analytic_in
from markovdecon.symbolic.time_limits import within


def drift_for_all_parameters(
    chain: LatticeForm, function: sp.Expr | None, epsilon: sp.Expr | None
) -> Verdict:
    candidate = abs(chain.level) if function is None else function
    if not candidate.has(*chain.parameters) and (
        found := within(20, lambda: _monotone_proof(chain, candidate))
    ):
        if function is None and epsilon is not None:
            found = found.scaled_to(epsilon)
        if epsilon is None or (found.epsilon - epsilon).is_nonnegative:
            names = ", ".join(sorted(map(str, chain.parameters)))
            return proved_drift(
                chain,
                found,
                how=f"monotonicity in {chain.level}, for every {names} that its assumptions allow",
            )
    return Verdict(
        DRIFT, "undecided", "No symbolic proof was found; substitute numbers, or give ranges with over=."
    )


def _monotone_proof(chain: LatticeForm, function: sp.Expr) -> DriftCertificate | None:
    """On each tail ΔV never rises, and it is negative where the tail begins."""
    gains, tails = list[sp.Expr](), list[Tail]()
    for side in chain.levels.sides:
        for tail in chain.levels.tails(side)[:6]:
            found = [_gain(chain, function, phase, tail) for phase in chain.phases]
            if None not in found:
                gains, tails = gains + found, [*tails, tail]
                break
        else:
            return None
    core = chain.levels.between(tails)
    if core.size > 200:
        return None
    near = chain.levels.clipped(core.lower - chain.reach, core.upper + chain.reach).levels()
    values = [chain.in_phase(function, m).subs(chain.level, d) for m in chain.phases for d in near]
    if not all(value.is_real for value in values):
        raise AnalysisError("V is not finite near C")
    epsilon = sp.Min(*dict.fromkeys(gains), evaluate=False) if gains else sp.S.One
    return DriftCertificate(function, epsilon, epsilon + max(values) - min(values), core.levels())


def _gain(chain: LatticeForm, function: sp.Expr, phase: Phase, tail: Tail) -> sp.Expr | None:
    level, further = chain.level, sp.Dummy(nonnegative=True)
    ranges = ranges_on(chain.in_phase(function, phase), level, tail)
    change = on_span(chain.change(function, phase), level, tail)
    change = change.subs(level, tail.side * (tail.start + further))
    if not (
        is_analytic_in(change, further) and any(tail.arithmetic().infimum(r).is_finite() for r in ranges)
    ):
        return None
    slope, gain = change.diff(further), -sp.expand_mul(change.subs(further, 0).rewrite(sp.erf))
    return (
        gain
        if (slope.is_nonpositive or sp.factor(slope).is_nonpositive)
        and (gain.is_positive or sp.factor(gain).is_positive)
        else None
    )
