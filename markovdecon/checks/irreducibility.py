"""Whether every state leads to every other."""

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import IRREDUCIBLE
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.processes.base import MarkovProcess


def check_irreducible(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether every state can lead to every other.

    For a HybridKernel: whether every state can lead to every set of positive (Lebesgue × counting)
    measure. Positivity is decided exactly. A refutation's witness is a state and one that it never reaches.
    """
    return checked(IRREDUCIBLE, process, lambda form: provers_for(form).irreducibility(), over)
