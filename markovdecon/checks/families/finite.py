"""Proofs for a finite chain, from the graph of its matrix."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse

from markovdecon.checks.claims import (
    ACCESSIBLE,
    APERIODIC,
    COUPLES,
    DRIFT,
    GEOMETRIC,
    IRREDUCIBLE,
    MAY_STAY,
    MINORISED,
    RETURNS,
    REVERSIBLE,
)
from markovdecon.checks.lyapunov.recurrence import RecurrenceCertificate
from markovdecon.checks.provers import GivenFunction, Provers
from markovdecon.checks.rates import finite, measuring
from markovdecon.checks.rates.verdicts import NO_RATE, FoundRate, proved_rate
from markovdecon.checks.reachability.small_sets import (
    NEVER_STAYS,
    Minorisation,
    decimal_below_ball,
    proved_minorisation,
)
from markovdecon.checks.verdict import Status, Verdict
from markovdecon.checks.wording import never_meet, unbalanced
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Ranges
from markovdecon.markov import graphs
from markovdecon.markov.explicit.balance import balance_of, is_proved_balanced
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.methods import Form
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.symbolic.functions import STAIRS, SWITCHED
from markovdecon.symbolic.time_limits import remembered
from markovdecon.symbolic.unknowns import Unknown

_EXACT_NUMBERS = "use exact numbers, such as Fractions, for a proof"
# The graph of pairs of states then takes some hundreds of megabytes.
_MOST_PAIRED_STEPS = 20_000_000


class FiniteProvers(Provers[FiniteForm]):
    def unproved_validity(self) -> str | None:
        return self.form.unproved_validity()

    def readings(self) -> tuple[Form, ...]:
        return _readings(self.form)

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> Form:
        return _at(self.form, tuple(values.items()))

    def given(self, function: object) -> None:
        if function is not None:
            self.form.as_function(function)

    def irreducibility(self) -> Verdict:
        chain = self.form
        if len(chain.communicating_classes()) == 1:
            status, caveat = graph_status(chain, len(graphs.communicating_classes(chain.matrix.sure)[0]) == 1)
            return Verdict(IRREDUCIBLE, status, f"The transition graph is strongly connected.{caveat}")
        closed = chain.recurrent_classes()[0]
        members = set(closed)
        witness = closed[0], next(label for label in chain.labels if label not in members)
        reason = f"From {witness[0]}, the state {witness[1]} cannot be reached."
        return Verdict(IRREDUCIBLE, "refuted", reason, witness=witness)

    def accessibility(self) -> Verdict:
        first, *others = self.form.recurrent_classes()
        if others:
            states = first[0], others[0][0]
            return never_meet(states, states)
        status, caveat = graph_status(self.form, len(graphs.closed_classes(self.form.matrix.sure)) == 1)
        return Verdict(ACCESSIBLE, status, f"There is one closed class.{caveat}")

    def aperiodicity(self) -> Verdict:
        chain, sure = self.form, self.form.matrix.sure
        for members, period in zip(chain.recurrent_classes(), chain.periods(), strict=True):
            if period > 1:
                reason = f"The state {members[0]} has period {period}."
                return Verdict(APERIODIC, "refuted", reason, witness=members[0])
        status, caveat = graph_status(
            chain, all(graphs.period_of(sure, c) == 1 for c in graphs.closed_classes(sure))
        )
        reason = f"In each recurrent class, the cycles' lengths have no common divisor.{caveat}"
        return Verdict(APERIODIC, status, reason)

    def minorisation(self, level: int | None) -> Verdict:
        with working_precision(PROOF_BITS):
            return _minorisation(self.form)

    def detailed_balance(self) -> Verdict:
        chain = self.form
        balance = balance_of(chain)
        if balance.pair is not None:
            values = ", ".join(f"{symbol} = {value}" for symbol, value in balance.values.items())
            return unbalanced(*balance.pair, f", at {values}" if values else "")
        if is_proved_balanced(chain):
            status, caveat = graph_status(chain, _keeps_its_classes(chain))
            reason = f"Kolmogorov's criterion holds exactly on every cycle of each recurrent class.{caveat}"
            return Verdict(REVERSIBLE, status, reason)
        if not chain.has_exact_entries or chain.readings():
            return Verdict(
                REVERSIBLE, "supported", f"Kolmogorov's criterion holds up to rounding; {_EXACT_NUMBERS}."
            )
        if balance.was_tried and (chain.parameters or not (chain.matrix.graph != chain.matrix.sure).nnz):
            return Verdict(
                REVERSIBLE,
                "supported",
                "No cycle that was evaluated is out of balance, but no proof was found.",
            )
        return Verdict(
            REVERSIBLE, "undecided", "Neither a proof nor a cycle that is out of balance was found."
        )

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        reason = "There are finitely many states, so C can be all of them, whatever V is."
        return Verdict(DRIFT, "proved", reason)

    def returning(self, function: GivenFunction | None = None) -> Verdict:
        certificate = RecurrenceCertificate(sp.S.Zero, sp.false)
        return Verdict(RETURNS, "proved", "There are finitely many states.", certificate)

    def staying_away(self, function: GivenFunction | None = None) -> Verdict:
        reason = "A chain with finitely many states has a recurrent one."
        return Verdict(MAY_STAY, "refuted", reason, witness=self.form.recurrent_classes()[0][0])

    def geometric(self, function: GivenFunction | None = None) -> Verdict:
        if not self.form.parameters:
            return NO_RATE
        names = ", ".join(sorted(map(str, self.form.parameters)))
        reason = f"A rate needs a number for {names}: substitute one with subs, or give a range with over=."
        return Verdict(GEOMETRIC, "undecided", reason)

    def geometric_with_effort(self, function: GivenFunction | None = None) -> Verdict:
        with working_precision(PROOF_BITS):
            return _rate(self.form)

    def coupling(self, kernels: Sequence[FiniteForm], ergodicity: Callable[[], Verdict]) -> Verdict:
        """Two copies in one environment meet almost surely, if they can meet from every pair of states."""
        if sum(kernel.matrix.graph.nnz**2 for kernel in kernels) > _MOST_PAIRED_STEPS:
            return Verdict(COUPLES, "undecided", "There are too many pairs of states to examine.")
        meeting = _meeting([kernel.matrix.graph for kernel in kernels])
        if not meeting.all():
            x, y = (self.form.labels[k] for k in divmod(int(meeting.argmin()), self.form.size))
            return Verdict(
                COUPLES,
                "refuted",
                f"Paths from {x} and from {y} never meet, in any environment.",
                witness=(x, y),
            )
        found = [graph_status(kernel) for kernel in kernels]
        status, caveat = min(found, key=lambda graded: graded[0] == "proved")
        if status != "proved" and _meeting([kernel.matrix.sure for kernel in kernels]).all():
            status, caveat = "proved", ""
        return Verdict(
            COUPLES, status, f"From every pair of states, some environments let two paths meet.{caveat}"
        )


@remembered(32)
def _readings(chain: FiniteForm) -> tuple[FiniteForm, ...]:
    return chain.readings()


@remembered(64)
def _at(chain: FiniteForm, values: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> FiniteForm:
    return chain.at(dict(values))


def graph_status(chain: FiniteForm, holds_anyway: bool = False) -> tuple[Status, str]:
    """How far a claim about the graph of possible steps holds, since an entry with parameters might be 0."""
    if holds_anyway or not (chain.matrix.graph != chain.matrix.sure).nnz:
        return "proved", ""
    return "supported", " This holds for those values of the parameters at which no entry vanishes."


def _minorisation(chain: FiniteForm) -> Verdict:
    if not chain.matrix.graph.diagonal().any():
        return NEVER_STAYS
    entries = chain.matrix.dense() if chain.has_exact_entries else chain.matrix.graph

    def least(row: int, column: int) -> arb:
        entry = entries[row, column]
        if not chain.has_exact_entries:
            # The smallest floats have few digits, or stand for a number that is smaller still.
            return (arb(entry) * (1 - 1e-6) - 1e-320).lower()
        return arb(0) if sp.S(entry).free_symbols else Ranges().function(sp.S(entry), ())(()).low[0]

    staying = np.flatnonzero(chain.matrix.sure.diagonal()).tolist()
    column = max(staying, key=lambda k: least(k, k), default=None)
    if column is None or not least(column, column) > 0:
        return Verdict(
            MINORISED, "undecided", "No state was shown to stay with a probability above some c > 0."
        )
    shares = {row: least(row, column) for row in chain.matrix.sure[:, [column]].nonzero()[0].tolist()}
    shares = {row: share for row, share in shares.items() if share > 0}
    states = [chain.labels[row] for row in shares]
    return proved_minorisation(
        Minorisation(states, chain.labels[column], decimal_below_ball(min(shares.values())))
    )


def _keeps_its_classes(chain: FiniteForm) -> bool:
    """Whether the criterion carries over to the values of the parameters at which entries vanish.

    Transient states must stay so. In a closed class it does by continuity, unless an entry has cases.
    """
    recurrent = np.isin(np.arange(chain.size), np.concatenate(chain.closed_classes()))
    unsure = (chain.matrix.graph != chain.matrix.sure).tocoo()
    inside = recurrent[unsure.row] & (unsure.row != unsure.col)
    entries = map(sp.S, chain.matrix.dense()[unsure.row[inside], unsure.col[inside]] if inside.any() else [])
    return bool(can_reach(chain.matrix.sure, recurrent).all()) and all(
        (p.free_symbols or p.has(Unknown)) and not p.has(*SWITCHED, *STAIRS) for p in entries
    )


def _rate(chain: FiniteForm) -> Verdict:
    low, high = finite.entry_bounds(chain)
    line = finite.as_path(low, high)
    if (decay := finite.finite_decay(low, line)) is None:
        reason = "There is a rate, as the chain is finite and aperiodic, but it mixes too slowly to find one."
        return Verdict(GEOMETRIC, "undecided", reason)
    if abs(high - low).max() > 1e-9:
        return proved_rate(FoundRate(decay, None))
    model = measuring.MatrixModel((low + high) / 2, np.zeros(chain.size), is_whole=True)
    return proved_rate(FoundRate(decay, model, line and 1 - measuring.birth_death_gap(line)))


def _meeting(graphs: list[sparse.csr_array]) -> np.ndarray:
    """For each pair of states, whether two paths from them can meet."""
    steps = [sparse.csr_array((graph != 0).astype(float)) for graph in graphs]
    pairs = sparse.csr_array(sum(sparse.kron(graph, graph) for graph in steps))
    return can_reach(pairs, np.eye(graphs[0].shape[0], dtype=bool).ravel())
