"""Proofs for processes with free coordinates, or with several noises in a step."""

from markovdecon.checks.claims import FELLER, PETITE
from markovdecon.checks.families.described import DescribedProvers
from markovdecon.checks.provers import no_method
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.stepping.form import SampledForm

_VALID = "the process is a Markov kernel at every state"


class DiscreteProvers(DescribedProvers[DiscreteForm]):
    def unproved_validity(self) -> str | None:
        return _VALID


class SampledProvers(DescribedProvers[SampledForm]):
    def unproved_validity(self) -> str | None:
        return _VALID

    def feller(self) -> Verdict:
        return no_method(FELLER) if self.form.space.real else super().feller()

    def petite_sets(self) -> tuple[Verdict, ...]:
        return (no_method(PETITE),) if self.form.space.real else ()
