"""Detailed balance in equilibrium."""

from markovdecon.checks.checking import Over, checked
from markovdecon.checks.claims import REVERSIBLE
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.verdict import Status, Verdict
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess


def check_reversible(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether there is an invariant law, under which the flows between any two states balance.

    A refutation's witness is two states between which they do not, or the states from which the mean time to
    return is infinite.
    """
    return checked(REVERSIBLE, process, _reversibility, over)


def _reversibility(form: Form) -> Verdict:
    provers = provers_for(form)
    balance = provers.detailed_balance()
    if balance.status == "refuted" or (drift := provers.drift()):
        return balance
    if drift.status == "refuted" and provers.irreducibility():
        reason = "There is no invariant law, and so no equilibrium."
        reason += " The flows do balance under a measure whose total is infinite." * bool(balance)
        return Verdict(REVERSIBLE, "refuted", reason, witness=drift.witness, premises=(drift,))
    if balance.status == "undecided":
        return balance
    status: Status = "supported" if drift.status == "supported" else "undecided"
    return Verdict(REVERSIBLE, status, f"{balance.reason} But no invariant law was found.", premises=(drift,))
