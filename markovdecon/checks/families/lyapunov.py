"""Recurrence and transience, for the families that can bound ΔV on the tails of one coordinate."""

from abc import abstractmethod

import sympy as sp

from markovdecon.checks.claims import (
    MAY_STAY,
    RETURNS,
)
from markovdecon.checks.families.described import Described, DescribedProvers
from markovdecon.checks.lyapunov.recurrence import (
    Criteria,
    RecurrenceCertificate,
    proved_departure,
    proved_return,
)
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.verdict import Verdict, rigorously


class LyapunovProvers(DescribedProvers[Described]):
    @abstractmethod
    def criteria(self) -> Criteria: ...

    def returning(self, function: GivenFunction | None = None) -> Verdict:
        form, by_drift = self.form, super().returning

        def check() -> Verdict:
            if not form.levels.sides and all(real.is_bounded for real in form.space.real):
                certificate = RecurrenceCertificate(sp.S.Zero, sp.false)
                return Verdict(RETURNS, "proved", "The states form a bounded set.", certificate)
            return proved_return(form, self.criteria, function) or by_drift(function)

        return rigorously(RETURNS, form, check)

    def staying_away(self, function: GivenFunction | None = None) -> Verdict:
        return rigorously(MAY_STAY, self.form, lambda: proved_departure(self.form, self.criteria, function))
