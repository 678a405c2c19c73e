"""Whether a description with real coordinates is a Markov kernel on its whole state space.

Its probabilities must be non-negative and add up to 1, its moves must stay in the space, and its noise must
be a probability law. A state where one of these fails is an error. What is neither proved nor seen to fail is
named, so that a verdict can say that it assumed it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.inequalities import is_never_negative
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import EVERYTHING, Range, Ranges, between
from markovdecon.markov.collocation.panels.bounds import StepBounds, whole_boxes
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.arranging import relaxed
from markovdecon.markov.description.noise_validity import support_hull, unproved_noise
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import DiscreteCoordinate, FiniteCoordinate, State, StateSpace
from markovdecon.markov.description.tuple_notation import TupleNotation, inside
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.probing import Outcome, Probe, Prober
from markovdecon.markov.spans import PROOF_BITS, Block, Levels, Span
from markovdecon.markov.stepping.form import UnsolvedForm
from markovdecon.symbolic.direct import constant
from markovdecon.symbolic.functions import Clause, requirements
from markovdecon.symbolic.time_limits import remembered, sympy_may_fail, within

_SLACK, _SECONDS, _MOST_BLOCKS = 1e-9, 10, 100


def require_valid(kernel: DescribedForm) -> None:
    """Refuse a kernel that is seen not to be one, at a state where that is likeliest."""
    if kernel.parameters:
        return
    prober, slack = Prober(_for_probing(kernel)), _SLACK + kernel.description.tolerance
    with suppress(AnalysisError):
        draws = prober.draws(3)
        for probe in prober.critical_states(most=200):
            state = _nearest_state(kernel.space, probe)
            probe = probe._replace(reals=(*probe.reals[: len(state.reals)], *map(constant, state.free)))
            if fault := _fault(kernel, list(prober.outcomes(probe, draws)), slack):
                raise InputError(f"{fault} at the state {kernel.notation.describe_state(state)}")


def _for_probing(kernel: DescribedForm) -> DescribedForm:
    """The process with its free coordinates as real ones, and each further noise at its median."""
    if not kernel.space.free and not any(move.noises for move in kernel.description.moves):
        return kernel

    def probed(move: Transition) -> Transition:
        medians = {noise.symbol: sp.Rational(float(noise.quantiles()(0.5))) for noise in move.noises}
        return replace(move, noises=()).rewritten(lambda formula: formula.xreplace(medians))

    description = kernel.description.substituted()
    description = relaxed(replace(description, moves=tuple(map(probed, description.moves))))
    return UnsolvedForm(description, TupleNotation.of(description.space, phases=kernel.phases))


def _nearest_state(space: StateSpace, probe: Probe) -> State:
    def nearest(x: DiscreteCoordinate, value: float) -> sp.Expr:
        if isinstance(x, FiniteCoordinate):
            return min(x.values, key=lambda known: abs(float(known) - value))
        # Probes lie just beside each threshold, and the next whole number is on the far side of it.
        away = math.ceil(value) if value % 1 < 0.5 else math.floor(value)
        return sp.Integer(Levels(x.lower, x.upper).nearest(away))

    state, reals = probe.state(), len(space.real)
    free = tuple(map(nearest, space.free, state.reals[reals:]))
    return replace(state, reals=state.reals[:reals], free=free)


def _fault(kernel: DescribedForm, outcomes: list[Outcome], slack: float) -> str | None:
    chances = [outcome.probability for outcome in outcomes if outcome.probability is not None]
    if len(chances) < len(outcomes):
        return None
    if min(chances, default=0) < -slack:
        return f"a move has the negative probability {float(min(chances)):.6g}"
    if abs(sum(chances) - 1) > slack:
        return f"the moves' probabilities must add up to 1, but give {float(sum(chances)):.10g}"
    made = (outcome for outcome, chance in zip(outcomes, chances, strict=True) if chance > slack)
    landings = [to for outcome in made for to in outcome.landings]
    if None in landings and not kernel.space.real:
        return "a move is undefined, or leads to a value that a coordinate cannot take"
    faults = (_outside(kernel, to, slack) for to in landings if to is not None)
    return next(filter(None, faults), None)


def _outside(kernel: DescribedForm, landing: Probe, slack: float) -> str | None:
    for free, value in zip(kernel.space.free, landing.reals[len(kernel.space.real) :], strict=True):
        if not free.holds(float(value)):
            return f"{free.symbol} must stay {free.describe()}, but its next value is {float(value):.6g}"
    for x, value in zip(kernel.space.real, landing.reals, strict=False):
        if not constant(x.lower) - slack <= value <= constant(x.upper) + slack:
            return f"{x.symbol} must stay in [{x.lower}, {x.upper}], but its next value is {float(value):.6g}"
    return None if landing.level in kernel.levels or not kernel.has_level else "a jump leaves the levels"


@remembered(64)
def unproved_validity(kernel: DescribedForm) -> str | None:
    """The first condition that was not proved, or None if the kernel is proved valid."""

    def first_doubt() -> list[str]:
        with suppress(AnalysisError), working_precision(PROOF_BITS), sympy_may_fail():
            return [next(_doubts(kernel), "")]
        return []

    (doubt,) = within(_SECONDS, first_doubt) or ["the process is a Markov kernel at every state"]
    return doubt or None


def _doubts(kernel: DescribedForm) -> Iterator[str]:
    description = kernel.description.substituted()
    slack = sp.Rational(kernel.description.tolerance)
    for phase in kernel.phases:
        chances = [move.probability for move in description.moves if move.phase == phase]
        excess = sp.Add(*chances) - 1
        if not (_holds(kernel, slack + excess) and _holds(kernel, slack - excess)):
            yield "the moves' probabilities add up to 1 at every state"
        if not all(_holds(kernel, slack + chance) for chance in chances):
            yield "no move's probability is negative"
    for k, move in enumerate(description.moves):
        for x, after in zip(kernel.space.real, move.next_reals, strict=True):
            margins = [gap + slack for gap in (x.symbol - x.lower, x.upper - x.symbol) if not gap.has(sp.oo)]
            if not all(_stays(kernel, k, move, gap, x.symbol, after) for gap in margins):
                yield f"{x.symbol} stays in [{x.lower}, {x.upper}]"
    if seems_undefined(kernel):
        yield "each move is defined, at every state and for all values of the noise"
    if not _keeps_to_levels(kernel, description.moves):
        yield "no jump leaves the levels"
    if description.noise and (doubt := unproved_noise(description.noise)):
        yield doubt


@remembered(64)
def seems_undefined(kernel: DescribedForm) -> bool:
    """Whether a move fails for several draws, both at a state and beside it. A lone pole has no mass."""
    description = kernel.description.substituted()
    formulas = [formula for move in description.moves for formula in move.formulas]
    continuous = [
        *(x.symbol for x in kernel.space.real),
        *([description.noise.symbol] if description.noise else []),
    ]

    def is_about_a_pole(clause: Clause) -> bool:
        return any(isinstance(condition, sp.Ne) and condition.has(*continuous) for condition in clause)

    if kernel.parameters or all(is_about_a_pole(x) for formula in formulas for x in requirements(formula)):
        return False
    prober, ends = Prober(kernel), {constant(end) for x in kernel.space.real for end in (x.lower, x.upper)}
    draws = prober.draws(8)

    def fails(probe: Probe) -> bool:
        outcomes = prober.outcomes(probe, draws)
        return any(x.probability is None or x.landings.count(None) > (len(x.landings) > 1) for x in outcomes)

    def beside(probe: Probe) -> Probe:
        middles = (constant(sp.Rational(inside(x))) for x in kernel.space.real)
        reals = (x + (middle - x + 1e-3) / 2**60 for x, middle in zip(probe.reals, middles, strict=True))
        return probe._replace(reals=tuple(reals))

    inner = (x for x in prober.critical_states(most=24) if ends.isdisjoint(x.reals))
    return any(fails(probe) and fails(beside(probe)) for probe in inner)


def _holds(kernel: DescribedForm, formula: sp.Expr, signal: Callable[[Span], Range] | None = None) -> bool:
    """Whether a formula is never negative. ``signal`` bounds the noise's symbol on a span of levels."""
    if formula.is_Rational:
        return bool(formula >= 0)
    bounded = tuple((x.symbol, x.lower, x.upper) for x in kernel.space.real if x.is_bounded)
    noise = kernel.description.noise

    def on(span: Span) -> bool:
        known = _state_ranges(kernel, span) | ({noise.symbol: signal(span)} if noise and signal else {})
        return is_never_negative(formula, bounded, known, span.arithmetic())

    return on_all_levels(kernel.levels, on)


def _state_ranges(kernel: DescribedForm, span: Span) -> dict[sp.Symbol, Range]:
    reals = {x.symbol: between(constant_ball(x.lower), constant_ball(x.upper)) for x in kernel.space.real}
    return {kernel.level: span.range()} | reals


def on_all_levels(levels: Levels, holds: Callable[[Span], bool]) -> bool:
    """Whether a test passes on a tail of each open side, and on blocks that fill the rest."""
    tails = []
    for side in levels.sides:
        candidates = levels.tails(side)
        if not holds(candidates[0]) and not holds(candidates[-1]):
            return False
        tails.append(next(filter(holds, candidates)))
    pending = [levels.between(tails)]
    for _ in range(_MOST_BLOCKS):
        if not holds(block := pending.pop()):
            if block.size == 1:
                return False
            pending += block.halves()
        if not pending:
            return True
    return False


def _stays(
    kernel: DescribedForm, index: int, move: Transition, gap: sp.Expr, x: sp.Symbol, after: sp.Expr
) -> bool:
    """Whether the ``gap`` from x to one of its ends is never negative after a move."""
    noise = kernel.description.substituted().noise
    reach = support_hull(noise) if noise else EVERYTHING

    def signal_between(lower: sp.Expr, upper: sp.Expr) -> Callable[[Span], Range]:
        def signal(span: Span) -> Range:
            arithmetic: Ranges = span.arithmetic()
            state = _state_ranges(kernel, span)
            shift, low, high = (
                arithmetic.function(formula, tuple(state))(tuple(state.values()))
                for formula in (move.shift, lower, upper)
            )
            whole = arithmetic.add(shift, reach)
            return Range(arithmetic.maximum(whole, low).low, arithmetic.minimum(whole, high).high)

        return signal

    anywhere = signal_between(-sp.oo, sp.oo)
    if isinstance(kernel, HybridForm) and all(
        _holds(kernel, gap.subs(x, branch.memory), anywhere)
        or _holds(kernel, gap.subs(x, branch.memory), signal_between(branch.lower, branch.upper))
        for branch in kernel.moves[index].branches
    ):
        return True
    made = sp.Piecewise(
        (gap.subs(x, after), sp.Gt(move.probability, 0, evaluate=False)), (0, True), evaluate=False
    )
    return _holds(kernel, gap.subs(x, after), anywhere) or _holds(kernel, made, anywhere)


def _keeps_to_levels(kernel: DescribedForm, moves: tuple[Transition, ...]) -> bool:
    levels, level = kernel.levels, kernel.level
    ends = [(side, end) for side, end in ((-1, levels.lower), (1, levels.upper)) if end is not None]
    if not kernel.has_level or not ends:
        return True
    if not isinstance(kernel, HybridForm):
        gaps = (move.probability * side * (end - level - move.jump) for move in moves for side, end in ends)
        return all(_holds(kernel, gap, lambda _: EVERYTHING) for gap in gaps)
    near = {levels.nearest(end - side * k) for side, end in ends for k in range(kernel.reach)}
    return all(
        here + landing.jump in levels
        for here in near
        for box in whole_boxes(kernel)
        for move in StepBounds(kernel, Block(here, here), (1e-3,)).of(box, box.range())
        for cell in move.noise_cells
        for landing in cell.landings
    )
