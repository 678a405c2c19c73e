"""The coupling criterion for ergodicity in a random environment."""

from markovdecon.checks.checking import Over, checked_together, has_formulas, without_formulas
from markovdecon.checks.claims import COUPLES
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.recurrence import ergodicity
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import InputError
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.environment import RandomEnvironmentChain, environment_of


def check_coupling(chain: RandomEnvironmentChain, *, over: Over = None) -> Verdict:
    """Whether, for almost every sequence of environments, the laws from any two states come to overlap.

    With an invariant law of the averaged process, this makes the extended process ergodic.
    """
    if not isinstance(chain, RandomEnvironmentChain):
        raise InputError(f"check_coupling takes a RandomEnvironmentChain, not {chain!r}")
    if chain.transitions is not None:
        return Verdict(COUPLES, "undecided", "The criterion is checked for independent environments only.")
    if not has_formulas(chain):
        return without_formulas(COUPLES, chain)
    environment = environment_of(chain)
    kernels = [kernel for kernel, p in zip(environment.kernels, chain.probabilities, strict=True) if p > 0]
    return checked_together(COUPLES, [environment.averaged, *kernels], lambda forms: _coupling(*forms), over)


def _coupling(averaged: Form, *kernels: Form) -> Verdict:
    provers = provers_for(averaged)
    return provers.coupling(kernels, lambda: ergodicity(provers, provers.drift()))
