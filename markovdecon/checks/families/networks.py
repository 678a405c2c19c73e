"""Proofs for processes with several whole coordinates, or with several noises in a step."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import sympy as sp

from markovdecon.checks.claims import (
    ACCESSIBLE,
    APERIODIC,
    DRIFT,
    FELLER,
    GEOMETRIC,
    IRREDUCIBLE,
    LEADS_OUT,
    MAY_STAY,
    MINORISED,
    PETITE,
    RETURNS,
    REVERSIBLE,
)
from markovdecon.checks.families.described import DescribedProvers
from markovdecon.checks.families.maps import MapProvers
from markovdecon.checks.families.relaxed import proved_on_reals
from markovdecon.checks.networks import verdicts
from markovdecon.checks.networks.balance import exact_balance
from markovdecon.checks.networks.kernel import Network, network_of
from markovdecon.checks.networks.lyapunov import NetworkCertificate
from markovdecon.checks.networks.matrix import HAS_RECURRENT_STATE, WholeMatrix, whole_matrix
from markovdecon.checks.provers import GivenFunction, no_method
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.markov.stepping.form import MapForm, SampledForm
from markovdecon.symbolic.time_limits import remembered, sympy_may_fail

Relaxable = TypeVar("Relaxable", DiscreteForm, SampledForm)
_VALID = "the process is a Markov kernel at every state"


class _RelaxedProvers(DescribedProvers[Relaxable]):
    """What follows from proofs about the same formulas on real coordinates."""

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        proof = proved_on_reals(self.form, lambda provers, given: provers.drift(given, epsilon), function)
        return proof or no_method(DRIFT)

    def ergodicity_by_steering(self, drift: Verdict) -> Verdict | None:
        return proved_on_reals(self.form, lambda provers, _: provers.ergodicity_by_steering(provers.drift()))

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict | None:
        def prove(provers: MapProvers[MapForm], given: GivenFunction | None) -> Verdict:
            if not (given or provers.drift()) or (quick := provers.geometric(given)).status == "refuted":
                return no_method(GEOMETRIC)
            return quick or provers.geometric_with_effort(given)

        return proved_on_reals(self.form, prove, function)


class SampledProvers(_RelaxedProvers[SampledForm]):
    def unproved_validity(self) -> str | None:
        return _VALID

    def feller(self) -> Verdict:
        if not self.form.space.real:
            return super().feller()
        return proved_on_reals(self.form, lambda provers, _: provers.feller()) or no_method(FELLER)

    def petite_sets(self) -> tuple[Verdict, ...]:
        return (no_method(PETITE),)


class DiscreteProvers(_RelaxedProvers[DiscreteForm]):
    """By exact arithmetic on cells. What that leaves open on a finite space is read from its matrix."""

    @property
    def _is_finite(self) -> bool:
        return all(x.size < math.inf for x in self.form.space.discrete)

    def _on_cells(
        self,
        claim: str,
        prove: Callable[[Network], Verdict],
        by_matrix: Callable[[WholeMatrix], Verdict] | None = None,
    ) -> Verdict:
        own = rigorously(claim, self.form, lambda: prove(network_of(self.form)))
        if own.status in ("proved", "refuted") or by_matrix is None:
            return own
        found = rigorously(claim, self.form, lambda: by_matrix(x) if (x := whole_matrix(self.form)) else own)
        return own if found.status == "undecided" else found

    def unproved_validity(self) -> str | None:
        return None if _is_valid(self.form) else _VALID

    def irreducibility(self) -> Verdict:
        return self._on_cells(IRREDUCIBLE, verdicts.irreducibility, WholeMatrix.irreducibility)

    def accessibility(self) -> Verdict:
        return self._on_cells(ACCESSIBLE, verdicts.accessibility, WholeMatrix.accessibility)

    def aperiodicity(self) -> Verdict:
        return self._on_cells(APERIODIC, verdicts.aperiodicity, WholeMatrix.aperiodicity)

    def minorisation(self, level: int | None) -> Verdict:
        if level is not None:
            return Verdict(MINORISED, "undecided", "A process with several whole coordinates has no level.")
        return self._on_cells(MINORISED, verdicts.minorisation, WholeMatrix.minorisation)

    def detailed_balance(self) -> Verdict:
        return self._on_cells(REVERSIBLE, exact_balance, WholeMatrix.detailed_balance)

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        def on_cells(network: Network) -> Verdict:
            if function:
                return verdicts.given_drift(network, function, epsilon)
            return verdicts.searched_drift(network, epsilon)

        if self._is_finite and not function:
            whole = NetworkCertificate(sp.S.Zero, sp.S.One, sp.S.One, {}, (), ()).scaled_to(epsilon or 1)
            return Verdict(DRIFT, "proved", "There are finitely many states, so C can be all of them.", whole)
        own = self._on_cells(DRIFT, on_cells)
        # The C of a proof on reals may be infinite. It then leads uniformly to a finite set, which will do.
        return (super().drift(function, epsilon) or own) if own.status == "undecided" else own

    def returning(self, function: GivenFunction | None = None) -> Verdict:
        given = function and self._on_cells(RETURNS, lambda x: verdicts.given_return(x, function))
        return given or super().returning(function)

    def staying_away(self, function: GivenFunction | None = None) -> Verdict:
        if self._is_finite:
            named = self._on_cells(MAY_STAY, verdicts.recurrent_state, WholeMatrix.staying_away)
            return Verdict(MAY_STAY, "refuted", HAS_RECURRENT_STATE, witness=named.witness)
        return self._on_cells(MAY_STAY, lambda network: verdicts.staying_away(network, function))

    def leading_out(self, away: Verdict) -> Verdict:
        if away and away.certificate.region == sp.true:
            return Verdict(LEADS_OUT, "proved", "The same function rises at every state.")
        return super().leading_out(away)

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict | None:
        if not self._is_finite:
            return super().geometric_with_effort(function)
        return self._on_cells(GEOMETRIC, lambda _: no_method(GEOMETRIC), WholeMatrix.rate)


@remembered(64)
def _is_valid(form: DiscreteForm) -> bool:
    """On cells, or else at each state of a finite space. Either refuses a process that is no kernel."""
    if form.parameters:
        return False
    with working_precision(PROOF_BITS), suppress(AnalysisError), sympy_may_fail():
        network_of(form).require_valid()
        return True
    with suppress(AnalysisError):
        return bool((matrix := whole_matrix(form)) and matrix.complete)
    return False
