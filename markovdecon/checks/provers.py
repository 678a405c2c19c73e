"""What a family of provers offers. ``families.choice`` says which family takes a form.

Each method answers one basic claim. The theorems that combine those are the same for all families, and are
beside the public checkers. A family overrides the methods for which it has a proof.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import sympy as sp

from markovdecon.checks.claims import (
    ACCESSIBLE,
    APERIODIC,
    COUPLES,
    DRIFT,
    FELLER,
    GEOMETRIC,
    IRREDUCIBLE,
    LEADS_OUT,
    MAY_STAY,
    MINORISED,
    RETURNS,
    REVERSIBLE,
)
from markovdecon.checks.verdict import Verdict, by_theorem
from markovdecon.markov.methods import Form

FormKind = TypeVar("FormKind", bound=Form)


class GivenFunction(NamedTuple):
    """A user's V: as a formula in the coordinates, and as it was written."""

    formula: sp.Expr
    written: sp.Expr


@dataclass(frozen=True)
class Provers(ABC, Generic[FormKind]):
    """The proofs about one ``form``, which is trusted to be a Markov kernel.

    Where a method takes a ``function``, that is the user's V, or None to search for one.
    """

    form: FormKind

    @abstractmethod
    def unproved_validity(self) -> str | None:
        """What must be assumed for the form to be a kernel, as a clause. An invalid one is refused."""

    @abstractmethod
    def readings(self) -> tuple[Form, ...]:
        """The process with its rounded floats read in each direction; none if it has no such floats."""

    @abstractmethod
    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> Form:
        """The process at numbers or unknown constants for some of its parameters."""

    @abstractmethod
    def given(self, function: object) -> GivenFunction | None:
        """A user's V, checked. None if there is none, or if no proof of this family needs one."""

    def irreducibility(self) -> Verdict:
        return no_method(IRREDUCIBLE)

    def accessibility(self) -> Verdict:
        """ψ-irreducibility, for some ψ: what uniqueness of the invariant law needs."""
        return no_method(ACCESSIBLE)

    def aperiodicity(self) -> Verdict:
        return no_method(APERIODIC)

    def minorisation(self, level: int | None) -> Verdict:
        return no_method(MINORISED)

    def feller(self) -> Verdict:
        return Verdict(FELLER, "proved", "The states are discrete, so every function is continuous.")

    def petite_sets(self) -> tuple[Verdict, ...]:
        """The premise that bounded sets are petite, which countably many states do not need."""
        return ()

    def detailed_balance(self) -> Verdict:
        """Whether an invariant measure balances each flow. That measure need not be finite."""
        return no_method(REVERSIBLE)

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        """Foster's condition. Refuted without a V, it means that some mean time to return is infinite."""
        return no_method(DRIFT)

    def ergodicity_by_steering(self, drift: Verdict) -> Verdict | None:
        """A second way to one invariant law, for when Foster's theorem lacks a premise."""
        return None

    def returning(self, function: GivenFunction | None = None) -> Verdict:
        """Whether every path comes back to a bounded set. Here it follows from the drift condition."""
        if (function and (drift := self.drift(function))) or (drift := self.drift()):
            return Verdict(RETURNS, "proved", "By Foster's criterion.", drift.certificate, premises=(drift,))
        return Verdict(RETURNS, "undecided", "No V was shown not to rise on average.", premises=(drift,))

    def staying_away(self, function: GivenFunction | None = None) -> Verdict:
        """Whether, from far enough out in some direction, a path may never come back."""
        return no_method(MAY_STAY)

    def leading_out(self, away: Verdict) -> Verdict:
        """Whether every state leads to where paths may stay, by the verdict of ``staying_away``."""
        return by_theorem(LEADS_OUT, "irreducibility", self.irreducibility())

    def geometric(self, function: GivenFunction | None = None) -> Verdict:
        """A rate that is quickly found, or a refutation that does not follow from another claim."""
        return no_method(GEOMETRIC)

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict | None:
        """A slower search for a rate, which is made only if nothing refutes one."""
        return None

    def coupling(self, kernels: Sequence[FormKind], ergodicity: Callable[[], Verdict]) -> Verdict:
        """The form is the average of the ``kernels``, and ``ergodicity`` gives the verdict on it."""
        return no_method(COUPLES)


def no_method(claim: str) -> Verdict:
    return Verdict(claim, "undecided", "No proof of it is known for a process of this kind.")
