"""Proofs for any process with real coordinates, by interval arithmetic on cells."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import sympy as sp

from markovdecon.checks.claims import (
    GEOMETRIC,
    PETITE,
)
from markovdecon.checks.families.described import Described, DescribedProvers
from markovdecon.checks.provers import GivenFunction, no_method
from markovdecon.checks.rates import measuring, one_real
from markovdecon.checks.rates.refuting import without_density
from markovdecon.checks.rates.verdicts import NO_RATE, FoundRate, proved_rate, refuted_rate
from markovdecon.checks.reals.cases import cased_map
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.checks.reals.given import geometric_drift
from markovdecon.checks.reals.verdicts import drift_of_given, drift_of_reals, ergodicity_by_steering, starts
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.coordinates import LEVEL

# Paths that spread over more levels would need more cells than a rate has time for.
_WIDEST_VISITS = 400


class MapProvers(DescribedProvers[Described]):
    def petite_sets(self) -> tuple[Verdict, ...]:
        return (no_method(PETITE),)

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        return (
            drift_of_given(self.form, function, epsilon) if function else drift_of_reals(self.form, epsilon)
        )

    def ergodicity_by_steering(self, drift: Verdict) -> Verdict:
        return ergodicity_by_steering(self.form, starts(self.form, drift))

    def geometric(self, function: GivenFunction | None = None) -> Verdict:
        def check() -> Verdict:
            if refutation := without_density(cased_map(self.form)):
                return refuted_rate(refutation)
            return (function and self._given_rate(function)) or self._first_rate(islice(_rates(self.form), 1))

        return rigorously(GEOMETRIC, self.form, check)

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict:
        return rigorously(GEOMETRIC, self.form, lambda: self._first_rate(_rates(self.form, 1)))

    def _given_rate(self, function: GivenFunction) -> Verdict:
        with suppress(AnalysisError):
            if len(self.form.space.real) == 1 and (drift := geometric_drift(self.form, function.formula)):
                return self._first_rate(
                    _rates(self.form, given=one_real.GeometricDrift(function.formula, *drift))
                )
        return NO_RATE

    def _first_rate(self, tries: Iterator[FoundRate | None]) -> Verdict:
        if len(self.form.space.real) != 1:
            return Verdict(GEOMETRIC, "undecided", "Rates are proved for one real coordinate at most.")
        found = next(filter(None, tries), None)
        return proved_rate(found, self.form) if found else NO_RATE


def _rates(
    kernel: DescribedForm, skipped: int = 0, given: one_real.GeometricDrift | None = None
) -> Iterator[FoundRate | None]:
    """What each try gives, from the quickest on."""
    cased, direct = cased_map(kernel), DirectSteps(kernel)
    sharp = None if given else one_real.autoregressive_decay(cased)
    visits = direct.visits(int(min(8 / sharp.gap, 2000)) if sharp else 200)
    if np.isnan(visits).any() or np.ptp(visits[:, LEVEL]) > _WIDEST_VISITS:
        return
    for decay in (
        [sharp][skipped:] if sharp else one_real.cell_decays(cased, kernel.level, visits, skipped, given)
    ):
        yield decay and FoundRate(decay, measuring.grid_model(direct, visits, decay.function))
