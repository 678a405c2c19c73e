"""What the provers for all described processes share."""

from collections.abc import Mapping
from typing import TypeVar

import sympy as sp

from markovdecon.checks.claims import FELLER
from markovdecon.checks.continuity import feller_by_formulas
from markovdecon.checks.provers import GivenFunction, Provers
from markovdecon.checks.variants import at_values, readings_of
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.markov import validity
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import Form
from markovdecon.symbolic.arrays import require_only

Described = TypeVar("Described", bound=DescribedForm)


class DescribedProvers(Provers[Described]):
    def unproved_validity(self) -> str | None:
        if assumption := validity.unproved_validity(self.form):
            validity.require_valid(self.form)
        return assumption

    def readings(self) -> tuple[Form, ...]:
        return readings_of(self.form)

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> Form:
        return at_values(self.form, tuple(values.items()))

    def given(self, function: object) -> GivenFunction | None:
        if function is None:
            return None
        form = self.form
        formula = sp.S(form.as_function(function)).subs(dict(form.description.values))
        require_only(formula, (*form.space.symbols, *form.parameters))
        return GivenFunction(formula, form.notation.written_formula(function))

    def feller(self) -> Verdict:
        if not self.form.space.real:
            return super().feller()
        return rigorously(FELLER, self.form, lambda: feller_by_formulas(self.form))
