"""Verdicts on a finite space from the graph of all its steps, whatever its formulas are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.checks.claims import (
    ACCESSIBLE,
    APERIODIC,
    GEOMETRIC,
    IRREDUCIBLE,
    MAY_STAY,
    MINORISED,
    REVERSIBLE,
)
from markovdecon.checks.provers import no_method
from markovdecon.checks.rates.certificate import GeometricCertificate, decimal_below
from markovdecon.checks.rates.finite import finite_decay
from markovdecon.checks.rates.verdicts import FoundRate, proved_rate
from markovdecon.checks.reachability.small_sets import NEVER_STAYS, Minorisation, proved_minorisation
from markovdecon.checks.variants import unknowns_of
from markovdecon.checks.verdict import Verdict
from markovdecon.checks.wording import never_meet, unbalanced
from markovdecon.markov import graphs
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.explicit.balance import balance_of
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.explicit.exploring import explorer_of
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import FloatMatrix
from markovdecon.symbolic.exact import Number, real_number
from markovdecon.symbolic.time_limits import remembered

# So many states take some seconds and a gigabyte.
_MOST_STATES = 2_100_000
# Rarer values of random counts are not listed. Without them the graph can still prove, but not refute.
_RAREST = 1e-20
# The explored probabilities have more digits than this, unless they are too small for floats.
_ROUNDING, _UNDERFLOW = 1e-10, 1e-290
# Python prints no longer whole numbers; and so many products of entries take some seconds.
_MOST_DIGITS, _MOST_PRODUCTS = 4000, 4e9
HAS_RECURRENT_STATE = "A chain with finitely many states has a recurrent one."


class _SlowRate(GeometricCertificate):
    """Its rate is nearer to 1 than a float can tell."""

    def steps(self, tolerance: Number, start: object = None) -> int:
        excess = math.log(self.constant / float(real_number(tolerance, "the tolerance")))
        return max(int(math.ceil(excess) / (1 - self.rate)) + 1, 0)


@dataclass(frozen=True)
class WholeMatrix:
    """The ``entries`` between the states in ``rows``. If it is not ``complete``, some steps are left out."""

    form: DiscreteForm
    rows: np.ndarray
    entries: sparse.csr_array
    complete: bool

    def _state(self, index: int) -> WrittenState:
        coordinates = explorer_of((self.form.description,)).coordinates
        return self.form.notation.written_state(coordinates.state(self.rows[index]))

    def _refuted(self, verdict: Verdict) -> Verdict:
        return verdict if self.complete else no_method(verdict.claim)

    @cached_property
    def _closed(self) -> list[np.ndarray]:
        return graphs.closed_classes(self.entries)

    def irreducibility(self) -> Verdict:
        others = np.setdiff1d(np.arange(len(self.rows)), self._closed[0])
        if not len(others):
            return Verdict(IRREDUCIBLE, "proved", "The transition graph is strongly connected.")
        witness = self._state(self._closed[0][0]), self._state(others[0])
        reason = f"From {witness[0]}, the state {witness[1]} cannot be reached."
        return self._refuted(Verdict(IRREDUCIBLE, "refuted", reason, witness=witness))

    def accessibility(self) -> Verdict:
        if len(self._closed) == 1:
            return Verdict(ACCESSIBLE, "proved", "There is one closed class.")
        states = [self._state(members[0]) for members in self._closed[:2]]
        return self._refuted(never_meet(states, states))

    def aperiodicity(self) -> Verdict:
        stays = self.entries.diagonal() > 0
        for members in self._closed:
            if not stays[members].any() and (period := graphs.period_of(self.entries, members)) != 1:
                reason = f"The state {(state := self._state(members[0]))} has period {period}."
                return self._refuted(Verdict(APERIODIC, "refuted", reason, witness=state))
        return Verdict(
            APERIODIC, "proved", "In each recurrent class, the cycles' lengths have no common divisor."
        )

    def staying_away(self) -> Verdict:
        return self._refuted(
            Verdict(MAY_STAY, "refuted", HAS_RECURRENT_STATE, witness=self._state(self._closed[0][0]))
        )

    def minorisation(self) -> Verdict:
        stays = self.entries.diagonal()
        if (most := stays.max()) < _UNDERFLOW:
            return no_method(MINORISED) if most else self._refuted(NEVER_STAYS)
        state = self._state(stays.argmax())
        return proved_minorisation(Minorisation([state], state, decimal_below(most)))

    def detailed_balance(self) -> Verdict:
        if not self.complete or self.entries.data.min() < _UNDERFLOW:
            return no_method(REVERSIBLE)
        if pair := balance_of(FiniteForm(FloatMatrix(self.entries), None)).pair:
            return unbalanced(*map(self._state, pair))  # type: ignore[arg-type]
        return Verdict(REVERSIBLE, "supported", "Kolmogorov's criterion holds up to rounding.")

    def rate(self) -> Verdict:
        """Doeblin's bound: from powers of the matrix, or else from single paths to one state."""
        low = self.entries * (1 - _ROUNDING - self.form.description.tolerance)
        low.data[low.data < _UNDERFLOW] = 0
        low.eliminate_zeros()
        if decay := finite_decay(low, None):
            return proved_rate(FoundRate(decay, None))
        digits, graph = -math.log10(low.data.min()), (low > 0).astype(np.float32)
        arriving = np.arange(len(self.rows)) == self._closed[0][low.diagonal()[self._closed[0]].argmax()]
        for steps in range(1, int(min(_MOST_DIGITS / digits, _MOST_PRODUCTS / low.nnz))):
            if (arriving := graph @ arriving > 0).all():
                exponent = math.ceil(steps * digits + math.log10(steps)) + 1
                reason = (
                    f"‖Pⁿ(x, ·) - π‖ ≤ 4·ρⁿ, with ρ = 1 - 1e-{exponent}, by Doeblin's bound on single "
                    f"paths of {steps:,} steps. The true rate is likely to be far better."
                )
                certificate = _SlowRate(1 - sp.Rational(1, 10**exponent), 4.0, sp.S.One)
                return Verdict(GEOMETRIC, "proved", reason, certificate)
        return Verdict(GEOMETRIC, "undecided", "The chain is finite, but it mixes too slowly to find a rate.")


@remembered(4)
def whole_matrix(form: DiscreteForm) -> WholeMatrix | None:
    """None unless the states are few enough, and the parameters are numbers."""
    if math.prod(x.size for x in form.space.discrete) > _MOST_STATES or unknowns_of(form):
        return None
    explorer = explorer_of((form.description,))
    explored = explorer.explore_all(explorer.all_rows(), _RAREST)
    (sources, targets, _), size = explored.edges, len(explored.rows)
    listed = targets >= 0
    masses = np.maximum(explored.masses[listed], np.finfo(float).tiny)
    entries = sparse.csr_array((masses, (sources[listed], targets[listed])), (size, size))
    return WholeMatrix(form, explored.rows, entries, bool(listed.all()))
