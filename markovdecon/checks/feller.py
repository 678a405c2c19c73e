"""The weak Feller property: Pf is continuous for every bounded, continuous f."""

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import FELLER
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.processes.base import MarkovProcess


def check_feller(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether the next law depends continuously on the state.

    A refutation's witness is a state where it jumps.
    """
    return checked(FELLER, process, lambda form: provers_for(form).feller(), over)
