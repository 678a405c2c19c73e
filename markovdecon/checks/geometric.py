"""Geometric ergodicity, with an explicit constant and rate."""

from dataclasses import replace
from typing import Any

import sympy as sp

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import GEOMETRIC
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.provers import GivenFunction, Provers
from markovdecon.checks.rates.verdicts import shown_rate
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.symbolic.time_limits import remembered


def check_geometric(process: MarkovProcess, function: object = None, *, over: Over = None) -> Verdict:
    """Whether ‖Pⁿ(x, ·) - π‖ ≤ constant · V(x) · rateⁿ in total variation, from every state, with rate < 1.

    The certificate has ``rate``, ``constant`` and V as ``function``, and ``numerical_rate`` estimates the
    true rate. Its ``steps(tolerance)`` says when the bound is below a tolerance. With ``over``, one
    certificate serves all values of the parameters. ``function`` is a W ≥ 0 to try first, with PW ≤ λW + b
    for some λ < 1; the certificate's V is then 1 plus a multiple of it.

    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> queue = CountableChain(d, {+1: 0.25, -1: sp.Piecewise((0.5, d > 0), (0, True))}, lower=0)
    >>> bound = check_geometric(queue).certificate
    >>> round(bound.rate, 3), round(bound.numerical_rate, 3)
    (0.959, 0.957)
    """
    verdict = checked(GEOMETRIC, process, lambda form: geometric_ergodicity(form, function), over)
    if not verdict or verdict.certificate is not None:
        return verdict
    parts = [premise.certificate for premise in verdict.premises]
    rate, constant = max(part.rate for part in parts), max(part.constant for part in parts)
    function = sp.Max(*dict.fromkeys(part.function for part in parts), evaluate=False)
    whole = replace(parts[0], rate=rate, constant=constant, function=function, numerical_rate=None)
    return replace(
        verdict, reason=f"{verdict.reason} The rate is at most {shown_rate(rate)}.", certificate=whole
    )


def geometric_ergodicity(form: Form, function: object = None) -> Verdict:
    provers = provers_for(form)
    return _geometric(provers, provers.given(function))


@remembered(16)
def _geometric(provers: Provers[Any], function: GivenFunction | None) -> Verdict:
    first = provers.geometric(function)
    if first.status != "undecided" or provers.form.parameters:
        return first
    for check in (provers.aperiodicity, provers.accessibility, provers.drift):
        if (premise := check()).status == "refuted":
            reason = f"A rate needs '{premise.claim}', which fails. {premise.reason}"
            return Verdict(GEOMETRIC, "refuted", reason, witness=premise.witness, premises=(premise,))
    if not premise and (away := provers.staying_away()):
        reason = "From far states the process may never come back, so its law does not converge."
        return Verdict(GEOMETRIC, "refuted", reason, witness=away.certificate, premises=(away,))
    second = provers.geometric_with_effort(function)
    return first if second is None else second
