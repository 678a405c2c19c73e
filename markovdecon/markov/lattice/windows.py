"""A chain's steps from the states on a window of levels, in the form that exact elimination takes."""

from collections.abc import Iterator, Mapping
from functools import cache

from flint import arb

from markovdecon.errors import AccuracyError
from markovdecon.intervals.precision import current_bits
from markovdecon.markov.explicit.exact_elimination import ExactElimination
from markovdecon.markov.lattice.form import LatticeForm, Point, Row
from markovdecon.markov.lattice.returns import ReturnCost
from markovdecon.markov.spans import Block

# Enough to leave a float's digits after the slack of the largest elimination.
BITS = 192
# Arb eliminates so many states in seconds. Windows stop doubling sooner, since each is solved afresh.
MOST_STATES = 100_000
_MOST_FOR_HEAVY_TAILS = 40_000
# Limits on the operations of an elimination, for which a listed step counts as this many.
_MOST_WORK, _WORK_OF_A_STEP = 60_000_000, 30
# Where the steps that are not listed lead, as far as elimination is concerned.
UNLISTED = None

Values = Mapping[Point, arb]


def bits_for(digits: int | None) -> int:
    """A working precision that leaves that many digits."""
    return max(BITS, 130 + int(3.4 * (digits or 0)))


def too_wide(window: Block) -> AccuracyError:
    return AccuracyError(
        f"the answer needs the levels {window.lower:,} to {window.upper:,} at least, which are too many: "
        "the tails are too heavy, or the process has no invariant law"
    )


def states_in(chain: LatticeForm, window: Block) -> list[Point]:
    """The states on a window of levels, unless there are too many."""
    if window.size * len(chain.phases) > MOST_STATES:
        raise too_wide(window)
    return [(phase, level) for level in window.levels() for phase in chain.phases]


def growing_windows(chain: LatticeForm, core: Block) -> Iterator[Block]:
    """Windows around a core, each with twice the margin of the last, while there is any use in them."""
    window = None
    for margin in (2**k * max(chain.stride, 1) for k in range(2, 40)):
        wider = chain.levels.clipped(core.lower - margin, core.upper + margin)
        if window and (wider == window or wider.size * len(chain.phases) > _MOST_FOR_HEAVY_TAILS):
            return
        # A window that is hardly wider than the last would cost as much, and show little more.
        if window is None or 4 * wider.size > 5 * window.size or not chain.levels.sides:
            yield (window := wider)


class WindowRows:
    """The rows of the states on a window. Asking for too many raises an AccuracyError."""

    def __init__(self, chain: LatticeForm, window: Block) -> None:
        self.chain, self.window, self.states = chain, window, states_in(chain, window)
        is_all = not chain.levels.sides and window.size > (chain.levels.upper or 0) - (
            chain.levels.lower or 0
        )
        # How many values of each random count are listed.
        self.most = 64 + window.size + max(-window.lower, window.upper, 0) + 4096 * is_all
        self.listed, self.row, self._work = cache(self._listed), cache(self._row), 0
        # Midpoints are used throughout. Without subtraction, rounding perturbs every result by a factor
        # that depends on the size alone (O'Cinneide, 1993); this is well above that bound.
        self.slack = 1 + arb(0, 1) * 64 * (len(self.states) + 4) ** 3 * arb(2) ** (32 - current_bits())

    def _listed(self, state: Point) -> Row:
        row = self.chain.listed_row(state, self.most)
        if self.chain.varying[state[0]]:
            inside = [level for _, level in row.targets if level in self.window]
            below = sum(level < state[1] for level in inside)
            self._work += below * (len(inside) - below) + _WORK_OF_A_STEP * len(row.targets)
            if self._work > _MOST_WORK:
                raise too_wide(self.window)
        return row

    def _row(self, state: Point) -> dict[Point | None, arb]:
        targets, unlisted = self.listed(state)
        row: dict[Point | None, arb] = {y: p.mid() for y, p in targets.items()}
        return row if unlisted.is_zero() else row | {UNLISTED: unlisted}

    def is_affordable_doubled(self) -> bool:
        return 4 * self._work <= _MOST_WORK

    def exits(self, state: Point) -> dict[Point, arb]:
        """The listed steps that leave the window."""
        return {y: p for y, p in self.listed(state).targets.items() if y[1] not in self.window}

    def eliminated(self, inside: list[Point], last: int) -> ExactElimination:
        """The chain until it leaves some states. Those furthest from the level ``last`` are taken first."""
        order = sorted(inside, key=lambda x: (-abs(x[1] - last), x))
        return ExactElimination({x: self.row(x) for x in order}, order, lambda number: arb(number).mid())

    def cost_of_leaving(self, state: Point, exits: Values, cost: ReturnCost) -> arb:
        """A number above the mean cost of coming back, over some exits and the steps that are not listed."""
        chain, unlisted = self.chain, self.listed(state).unlisted
        total = sum((p * chain.value_at(cost.function, y) for y, p in exits.items()), arb(0))
        if not (unlisted.is_zero() or cost.weight.is_zero()):
            # What the bound on their probability has in excess is taken from staying put.
            total += chain.unlisted_mean(cost.function, state, self.most)
            total += unlisted * chain.value_at(cost.function, state)
        return (cost.weight * total).upper() if total.is_finite() else arb.pos_inf()

    def finishing(
        self, factors: ExactElimination, costs: Values, leaving: Values, entries: list[Point]
    ) -> arb:
        """A bound on the mean cost until the chain is stopped, from the states at which it can come back.

        ``costs`` include that of coming back after an exit, so this is a renewal argument.
        """
        spent, lost = factors.solve(costs), factors.solve(leaving)
        risk = max((lost[x] for x in entries if x in lost), default=arb(0)) * self.slack
        if not (risk < 0.5 and all(cost.is_finite() for cost in costs.values())):
            return arb.pos_inf()
        return (
            max((spent[x] for x in entries if x in spent), default=arb(0)) * self.slack / (1 - risk)
        ).upper()
