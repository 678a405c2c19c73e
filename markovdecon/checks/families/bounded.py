"""A lattice with finitely many levels. What the proofs for lattices leave open is read from its matrix."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import sympy as sp

from markovdecon.checks.families.finite import FiniteProvers
from markovdecon.checks.families.lattice import LatticeProvers
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import tight_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.process import Transition
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import stochastic_matrix
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.outcomes import whole_function
from markovdecon.markov.on_spans import exactly_at
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.symbolic.time_limits import remembered, sympy_may_fail
from markovdecon.symbolic.unknowns import Unknown

# An exact matrix is dense, and one with so many states takes a few seconds. So do so many outcomes of a move.
_MOST_STATES, _MOST_OUTCOMES = 400, 1000


class BoundedLatticeProvers(LatticeProvers):
    def irreducibility(self) -> Verdict:
        return self._or_matrix(super().irreducibility(), FiniteProvers.irreducibility)

    def accessibility(self) -> Verdict:
        return self._or_matrix(super().accessibility(), FiniteProvers.accessibility)

    def aperiodicity(self) -> Verdict:
        return self._or_matrix(super().aperiodicity(), FiniteProvers.aperiodicity)

    def minorisation(self, level: int | None) -> Verdict:
        own = super().minorisation(level)
        return self._or_matrix(own, lambda finite: finite.minorisation(None)) if level is None else own

    def detailed_balance(self) -> Verdict:
        return self._or_matrix(super().detailed_balance(), FiniteProvers.detailed_balance)

    def drift(self, function: GivenFunction | None = None, epsilon: sp.Expr | None = None) -> Verdict:
        own = super().drift(function, epsilon)
        return own if function else self._or_matrix(own, FiniteProvers.drift)

    def returning(self, function: GivenFunction | None = None) -> Verdict:
        return self._or_matrix(super().returning(function), FiniteProvers.returning)

    def coupling(self, kernels: Sequence[LatticeForm], ergodicity: Callable[[], Verdict]) -> Verdict:
        own = super().coupling(kernels, ergodicity)

        def by_pairs(finite: FiniteProvers) -> Verdict:
            matrices = list(filter(None, map(_matrix_of, kernels)))
            return finite.coupling(matrices, ergodicity) if len(matrices) == len(kernels) else own

        return self._or_matrix(own, by_pairs)

    def _or_matrix(self, own: Verdict, prove: Callable[[FiniteProvers], Verdict]) -> Verdict:
        if own.status in ("proved", "refuted") or (finite := _matrix_of(self.form)) is None:
            return own
        found = rigorously(own.claim, self.form, lambda: prove(FiniteProvers(finite)), needs_numbers=False)
        return own if found.status == "undecided" else found


@remembered(16)
def _matrix_of(chain: LatticeForm) -> FiniteForm | None:
    """None if it is too large, or if its entries are not known exactly. Rounded floats give one of floats."""
    levels = chain.levels.between([])
    if levels.size * len(chain.phases) > _MOST_STATES:
        return None
    index = {(phase, level): k for k, (level, phase) in enumerate(product(levels.levels(), chain.phases))}
    entries = np.full((len(index),) * 2, sp.S.Zero)
    with suppress(AnalysisError, InputError), working_precision(PROOF_BITS), sympy_may_fail():
        for point, k in index.items():
            for target, chance in _steps(chain, point):
                if target in index:
                    entries[k, index[target]] += chance
        for place in zip(*entries.nonzero(), strict=True):
            is_plain = entries[place].is_number and not entries[place].has(Unknown)
            if is_plain and tight_ball(entries[place], chain.level, 0) <= 0:
                entries[place] = sp.S.Zero
        if chain.description.tolerance:
            if (
                chain.parameters
                or chain.has_unknowns
                or ((entries.astype(float) == 0) != (entries == 0)).any()
            ):
                return None
            entries = entries.astype(float)
        return FiniteForm(stochastic_matrix(entries), map(chain.written, index))
    return None


def _steps(chain: LatticeForm, point: Point) -> Iterator[tuple[Point, sp.Expr]]:
    phase, level = point

    def exactly(formula: sp.Expr) -> sp.Expr:
        if (value := exactly_at(formula, chain.level, level)) is None:
            raise AnalysisError(f"{formula} has no exact value at {chain.level} = {level}")
        return value

    for (after, jump), rate in chain.fixed_steps(phase).items():
        yield (after, level + jump), exactly(rate)
    for move in chain.varying[phase]:
        if (chance := exactly(move.probability)) != 0:
            for jump, mass in _jumps(move, chain.level, level):
                yield (move.next_phase, level + jump), chance * exactly(mass)


def _jumps(move: Transition, symbol: sp.Symbol, level: int) -> Iterator[tuple[int, sp.Expr]]:
    if any(draw.upper == sp.oo for draw in move.draws):
        raise AnalysisError("a count has infinitely many values")
    ranges = [range(draw.lower, whole_function(draw.upper, (symbol,))(level) + 1) for draw in move.draws]
    if np.prod([len(values) for values in ranges], dtype=float) > _MOST_OUTCOMES:
        raise AnalysisError("a move has too many outcomes")
    jump = whole_function(move.jump, (symbol, *(draw.symbol for draw in move.draws)))
    for values in product(*ranges):
        masses = (draw.mass(sp.Integer(value)) for draw, value in zip(move.draws, values, strict=True))
        yield jump(level, *values), sp.Mul(*masses)
