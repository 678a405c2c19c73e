"""Aperiodicity, and minorisation on a small set."""

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import APERIODIC, MINORISED
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.processes.base import MarkovProcess


def check_aperiodic(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether the process has no cycle of sets through which it must pass in turn.

    The certificate is a ``Minorisation`` of a set that can return to itself in one step, if one was found.
    """
    return checked(APERIODIC, process, lambda form: provers_for(form).aperiodicity(), over)


def check_minorisation(process: MarkovProcess, level: int | None = None, *, over: Over = None) -> Verdict:
    """Find a set A, a law ν with ν(A) > 0, and c > 0 such that P(x, ·) ≥ c·ν on A: strong aperiodicity.

    A is sought on the given ``level``, which is by default the one nearest 0, and is all of it if possible.
    """
    return checked(MINORISED, process, lambda form: provers_for(form).minorisation(level), over)
