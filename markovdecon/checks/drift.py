"""Foster's criterion, and Meyn and Tweedie's drift condition."""

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import DRIFT
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import InputError
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.symbolic.exact import Number, real_number

CLAIM = DRIFT


def check_drift(
    process: MarkovProcess, function: object = None, epsilon: Number | None = None, *, over: Over = None
) -> Verdict:
    """Whether ΔV ≤ -ε + b·1_C, for a V that is bounded below and a C of finitely many levels.

    Any ε > 0 will do unless one is given: V need not be scaled, and the certificate has the largest
    ε ≤ 1 that was shown. Without a ``function`` for V, templates are tried. A refutation of a given V
    says nothing about other functions.

    >>> import sympy as sp
    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> queue = CountableChain(d, {+1: 0.25, -1: sp.Piecewise((0.5, d > 0), (0, True))}, lower=0)
    >>> check_drift(queue, d**2).certificate.levels
    range(0, 4)
    """
    if epsilon is not None and not (epsilon := real_number(epsilon, "epsilon")) > 0:
        raise InputError(f"epsilon must be positive, not {epsilon}")

    def prove(form: Form) -> Verdict:
        provers = provers_for(form)
        return provers.drift(provers.given(function), epsilon)

    return checked(DRIFT, process, prove, over)
