"""How soon a decoder forgets its start, and recovers from a slip of its tracked state."""

import math
from dataclasses import replace
from typing import cast

import sympy as sp

from markovdecon.analysis.error_process import ErrorProcess
from markovdecon.analysis.messages import combination
from markovdecon.checks.checking import with_validity
from markovdecon.checks.geometric import geometric_ergodicity
from markovdecon.checks.rates.certificate import GeometricCertificate
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import State
from markovdecon.markov.methods import first_passage
from markovdecon.markov.passage import Passage
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.exact import indicator


def convergence(errors: ErrorProcess) -> Verdict:
    """Geometric ergodicity. The certificate's start is the worst state in which a message can begin."""
    process = errors.in_coordinates
    verdict = with_validity(process, geometric_ergodicity(process))
    if not isinstance(certificate := verdict.certificate, GeometricCertificate):
        return verdict
    starts = map(process.notation.written_state, _starts(errors, errors.first_state.level))
    worst = max(starts, key=lambda start: certificate.steps(1e-9, start))
    return replace(verdict, certificate=replace(certificate, start=worst))


def _starts(errors: ErrorProcess, level: int) -> dict[State, sp.Expr]:
    """The law of the first state, put at some level."""
    start = errors.first_state
    moved = replace(start, reals=tuple(map(float, start.reals)), level=level)
    return cast("dict[State, sp.Expr]", errors.environment.averaged_start(moved))


def recovery_time(errors: ErrorProcess, level: int) -> Estimate:
    """The mean number of steps until the level is 0. The other coordinates begin as in a message."""
    if errors.derivation.notation.space.integer is None:
        raise AnalysisError(
            "its error process has no level d, the whole number of steps by which a count is off, and so "
            "no slips to recover from"
        )
    process = errors.in_coordinates
    process.require_numbers()
    target, times = indicator(sp.Eq(process.level, 0)), []
    for state, chance in _starts(errors, level).items():
        times.append((chance, first_passage(process, Passage(state, target, is_time=True))))
    longest = max((time for _, time in times), key=lambda time: time.upper)
    if len(times) == 1 or longest.lower == math.inf:
        return longest
    if longest.upper == math.inf:
        raise AnalysisError("the mean time to recover may be infinite")
    return combination(times)
