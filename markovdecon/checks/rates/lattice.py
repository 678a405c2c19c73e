"""Rates for a chain on the integers, with or without phases.

A chain of births and deaths goes to ``birth_death``. Any other goes to ``overlap``, with powers of its matrix
on a window of levels, and with W a sum of terms h·exp(±γ·level), one for each open side. The heights h depend
on the phase and on a residue of the level. They are guessed from the far levels, and PW ≤ λW + b is then
proved: state by state on the window, and by interval arithmetic on the tails beyond it.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse

from markovdecon.checks.rates.birth_death import BirthDeath, Site, birth_death_decay, greatest, tail_slopes
from markovdecon.checks.rates.certificate import Decay
from markovdecon.checks.rates.overlap import MOST_DENSE_STATES, PowerBounds, decay_from, powers
from markovdecon.errors import AnalysisError
from markovdecon.intervals.arrays import Bounds, OnBoxes
from markovdecon.intervals.balls import ball_function, float_above, float_below
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.description.draws import exact_mean
from markovdecon.markov.description.space import Phase
from markovdecon.markov.jump_means import supports
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.methods import inward_drift
from markovdecon.markov.on_spans import in_class, on_span, pattern_length, ranges_on
from markovdecon.markov.spans import FAR, Block, Tail
from markovdecon.symbolic.exponentials import with_exponentials

# Each takes about a second: the sites of a birth–death chain, and the states of a window for overlap.
_MOST_SITES, _MOST_STATES = 300_000, 20_000
# Products of a weight with the constants of a drift must not overflow.
_GREATEST_WEIGHT = 1e250
_METHOD = "a geometric drift, and the overlap of the laws after {:,} steps"
# A phase and a residue of the level.
StateClass = tuple[Phase, int]


def on_levels(chain: LatticeForm, formula: sp.Expr, levels: np.ndarray) -> Bounds:
    """Bounds on a formula, level by level. Where floats leave it vague, Arb is asked."""
    low, high = np.full(len(levels), -np.inf), np.full(len(levels), np.inf)
    with suppress(AnalysisError):
        low[:], high[:] = OnBoxes({chain.level: Bounds.of(levels)}).bounds(formula)
    vague = ~np.isfinite(high - low) | (
        (high - low > 1e-9 * np.abs(high) + 1e-250) & (not chain.has_unknowns)
    )
    for k in np.flatnonzero(vague):
        ball = ball_function(formula, (chain.level,))((arb(int(levels[k])),))
        low[k], high[k] = max(low[k], float_below(ball)), min(high[k], float_above(ball))
    return Bounds(low, high)


def _chances(chain: LatticeForm, formula: sp.Expr, levels: np.ndarray) -> Bounds:
    return Bounds(*np.clip(on_levels(chain, formula, levels), 0, 1))


def _supremum(chain: LatticeForm, formula: sp.Expr, tail: Tail) -> float:
    return float_above(min(map(tail.arithmetic().supremum, ranges_on(formula, chain.level, tail))))


def is_birth_death(chain: LatticeForm) -> bool:
    return len(chain.phases) == 1 and chain.has_bounded_jumps and chain.reach <= 1


def _repeated(chain: LatticeForm, tail: Tail) -> tuple[Site, ...]:
    (phase,), length, sites = chain.phases, pattern_length(chain.formulas, chain.level), []
    for distance in reversed(range(tail.start, tail.start + length)):
        rates = (sp.S(chain.moving[phase].get((phase, jump), 0)) for jump in (tail.side, -tail.side))
        formulas = [in_class(rate, chain.level, tail.side * distance % length, length) for rate in rates]
        ends = [sign * _supremum(chain, sign * formula, tail) for formula in formulas for sign in (-1, 1)]
        sites.append(Site(*np.clip([*ends, 0], 0, 1).tolist()))
    return tuple(sites)


def line_of(chain: LatticeForm, window: Block, repeated: dict[int, tuple[Site, ...]]) -> BirthDeath:
    (phase,), levels = chain.phases, np.array(window.levels())
    down, up = (_chances(chain, sp.S(chain.moving[phase].get((phase, jump), 0)), levels) for jump in (-1, 1))
    stay = _chances(chain, chain.idling(phase), levels).low
    return BirthDeath(window.lower, down, up, stay, repeated.get(-1, ()), repeated.get(1, ()))


def birth_death_on_levels(chain: LatticeForm) -> tuple[Decay, BirthDeath] | None:
    """The window grows until the bounds on its tails no longer hold the rate back."""
    levels, best = chain.levels, None

    def tails_from(start: int) -> tuple[list[Tail], dict[int, tuple[Site, ...]], float]:
        tails = [Tail(side, levels.tail_start(side) + start) for side in levels.sides]
        repeated = {tail.side: _repeated(chain, tail) for tail in tails}
        return tails, repeated, greatest(lambda gap: all(tail_slopes(x, gap) for x in repeated.values()))

    *_, limit = tails_from(2**17)
    for start in 2 ** np.arange(1, 18, 2) if limit else ():
        tails, repeated, allowed = tails_from(int(start))
        if (window := levels.between(tails)).size > _MOST_SITES:
            break
        if allowed and (decay := birth_death_decay(line := line_of(chain, window, repeated), chain.level)):
            best = decay, line
            if allowed >= 0.9 * limit or decay.gap <= allowed / 4:
                break
    return best


def numerical_line(chain: LatticeForm, line: BirthDeath) -> BirthDeath:
    """A wider window, with the tails as they are in the limit: good for an estimate, never for a proof."""
    reach = min(4 * len(line.stay) + 500, _MOST_SITES // 4)
    window = chain.levels.clipped(line.first - reach, line.first + len(line.stay) + reach)
    return line_of(chain, window, {side: _repeated(chain, Tail(side, FAR)) for side in chain.levels.sides})


class WindowSteps(NamedTuple):
    """The steps from the states of a window, which are numbered level by level, with staying put."""

    sources: np.ndarray
    phases: np.ndarray
    levels: np.ndarray
    chances: Bounds

    def matrix(self, chain: LatticeForm, window: Block) -> sparse.csr_array:
        """Below the probabilities of the steps that stay in the window."""
        inside, count = (window.lower <= self.levels) & (self.levels <= window.upper), len(chain.phases)
        targets = (self.levels - window.lower) * count + self.phases
        entries = self.chances.low[inside] * (1 - 1e-15), (self.sources[inside], targets[inside])
        return sparse.csr_array(entries, (window.size * count,) * 2)


def steps_from(chain: LatticeForm, window: Block) -> WindowSteps:
    levels, index, parts = np.array(window.levels()), {m: k for k, m in enumerate(chain.phases)}, []
    for phase, k in index.items():
        sources = np.arange(len(levels)) * len(index) + k
        if not chain.varying[phase]:
            for (after, jump), rate in chain.fixed_steps(phase).items():
                landing = np.full(len(levels), index[after]), levels + jump
                parts.append(np.c_[sources, *landing, *_chances(chain, rate, levels)])
            continue
        for source, level in zip(sources, levels.tolist(), strict=True):
            targets, unlisted = chain.listed_row((phase, level))
            stay = 1 - sum(targets.values(), arb(0))
            row = targets | {(phase, level): stay.union(stay - unlisted)}
            parts.append(
                [[source, index[m], to, float_below(p), float_above(p)] for (m, to), p in row.items()]
            )
    table = np.concatenate(parts)
    lower, upper = chain.levels.lower, chain.levels.upper
    table = table[
        (table[:, 2] >= (-np.inf if lower is None else lower))
        & (table[:, 2] <= (np.inf if upper is None else upper))
    ]
    return WindowSteps(*table[:, :3].T.astype(np.int64), Bounds(*table[:, 3:].T.clip(0, 1)))  # type: ignore[call-arg]


class ExponentialTerm(NamedTuple):
    """heights[phase, residue] · exp(growth · side · (level - edge)), with residues modulo ``length``."""

    side: int
    edge: int
    growth: sp.Expr
    length: int
    heights: dict[StateClass, sp.Expr]

    def exponential(self, chain: LatticeForm) -> sp.Expr:
        return sp.exp(self.growth * self.side * (chain.level - self.edge))

    def formula(self, chain: LatticeForm) -> sp.Expr:
        def in_phase(phase: Phase) -> sp.Expr:
            *cases, last = (self.heights[phase, residue] for residue in range(self.length))
            tests = (sp.Eq(sp.Mod(chain.level, self.length), residue) for residue in range(len(cases)))
            return sp.Piecewise(*zip(cases, tests, strict=True), (last, True))

        return chain.space.by_phase({m: in_phase(m) for m in chain.phases}) * self.exponential(chain)


def _tilted(
    chain: LatticeForm, tail: Tail, length: int, growth: sp.Expr
) -> Iterator[tuple[StateClass, StateClass, sp.Expr, sp.Expr]]:
    """Each move on a tail: its two kinds of state, its probability, and the mean of exp(growth · jump)."""
    for phase, residue in product(chain.phases, range(length)):
        for (after, jump), rate in chain.moving[phase].items():
            chance = in_class(rate, chain.level, residue, length)
            yield (phase, residue), (after, (residue + jump) % length), chance, sp.exp(growth * jump)
        for move in chain.varying[phase]:
            jump = resolved(move.jump, supports(move.draws, chain.level, tail), tail.arithmetic())
            yield (
                (phase, 0),
                (move.next_phase, 0),
                move.probability,
                exact_mean(sp.exp(growth * jump), move.draws),
            )


def _one_exponential(formula: sp.Expr, level: sp.Symbol) -> sp.Expr:
    """Products of exponentials joined, or one that grows and one that falls would give ∞·0."""
    joined = sp.powsimp(with_exponentials(formula), combine="exp")
    return joined.replace(sp.exp, lambda x: sp.exp(sp.collect(sp.expand_mul(x), level), evaluate=False))


def _guessed_term(chain: LatticeForm, side: int, edge: int, radius: int) -> ExponentialTerm | None:
    """The growth for which W falls fastest halfway across the window's margin, if it grows enough on it."""
    length = pattern_length(chain.formulas, chain.level) if chain.has_bounded_jumps else 1
    kinds = {kind: k for k, kind in enumerate(product(chain.phases, range(length)))}
    start, best = side * edge + radius // 2, None
    for exponent in range(12):
        growth = sp.Rational(f"{min(4 / radius * 1.5**exponent, 1.5):.2g}")
        matrices = np.array([np.eye(len(kinds))] * 2)
        try:
            for before, after, *formulas in _tilted(chain, Tail(side, start), length, side * growth):
                for matrix, level in zip(matrices, (start, start + 64 * radius), strict=True):
                    chance, mean = (
                        float(ball_function(x, (chain.level,))((arb(side * level),))) for x in formulas
                    )
                    matrix[kinds[before], kinds[after]] += chance * mean
                    matrix[kinds[before], kinds[before]] -= chance
        except AnalysisError:
            break
        if not np.isfinite(matrices).all():
            break
        root = np.abs(np.linalg.eigvals(matrices)).max()
        # A window can show only as much of the fall as W grows on it.
        worth = (1 - root) * min(1.0, float(growth) * radius / 40)
        if root < 1 and (best is None or worth > 1.05 * best[0]):
            best = (
                worth,
                growth,
                np.linalg.solve(
                    (root + (1 - root) / 16) * np.eye(len(kinds)) - matrices[0], np.ones(len(kinds))
                ),
            )
    if best is None or not (best[2] > 0).all():
        return None
    heights = (sp.Rational(f"{x:.10g}") for x in best[2] / best[2].min())
    return ExponentialTerm(side, edge, best[1], length, dict(zip(kinds, heights, strict=True)))


def _tail_drift(chain: LatticeForm, terms: list[ExponentialTerm], tail: Tail) -> tuple[float, float]:
    """λ and b for which PW ≤ λW + b on a tail. The other side's term goes into b."""
    factor, rest = 0.0, 0.0
    for term in terms:
        means = dict(term.heights)
        for before, after, chance, mean in _tilted(chain, tail, term.length, term.side * term.growth):
            means[before] += chance * term.heights[after] * mean - chance * term.heights[before]
        if term.side == tail.side:
            formulas = [sp.expand_mul(mean / term.heights[kind], deep=False) for kind, mean in means.items()]
            factor = max(_supremum(chain, _one_exponential(x, chain.level), tail) for x in formulas)
        else:
            formulas = [sp.expand_mul(mean * term.exponential(chain), deep=False) for mean in means.values()]
            rest = max(_supremum(chain, _one_exponential(x, chain.level), tail) for x in formulas)
    return max(factor, 0.0), max(rest, 0.0)


def _weights(chain: LatticeForm, weight: sp.Expr, phases: np.ndarray, levels: np.ndarray) -> Bounds:
    found = np.zeros((2, len(levels)))
    for k, phase in enumerate(chain.phases):
        distinct, places = np.unique(levels[phases == k], return_inverse=True)
        found[:, phases == k] = np.array(on_levels(chain, chain.in_phase(weight, phase), distinct))[:, places]
    return Bounds(*found)


class _FarDrift(NamedTuple):
    """On the tails: PW ≤ factor·W + rest, and W ≥ least, where W is the ``weight``."""

    weight: sp.Expr
    factor: float
    rest: float
    least: float


def _guessed_drift(chain: LatticeForm, tails: list[Tail], radius: int) -> _FarDrift | None:
    guesses = [_guessed_term(chain, x.side, x.side * (x.start - radius - 1), radius) for x in tails]
    if len(terms := list(filter(None, guesses))) < len(guesses):
        return None
    factors, rests = zip(*(_tail_drift(chain, terms, tail) for tail in tails), strict=True)
    least = min(float(sp.exp(term.growth * radius)) for term in terms)
    return _FarDrift(sp.Add(*(term.formula(chain) for term in terms)), max(factors), max(rests), least)


def _given_drift(chain: LatticeForm, tails: list[Tail], weight: sp.Expr) -> _FarDrift | None:
    increments, length = (
        LatticeIncrements(chain, weight),
        pattern_length([*chain.formulas, weight], chain.level),
    )
    if not (least := min(map(increments.least_value, tails))) > 0:
        return None
    factors = [0.0]
    for tail, phase in product(tails, chain.phases):
        now, change = chain.in_phase(weight, phase), chain.fixed_change(weight, phase)
        for move in chain.varying[phase]:
            after = chain.in_phase(weight, move.next_phase).subs(chain.level, chain.level + move.jump)
            after = resolved(after, supports(move.draws, chain.level, tail), tail.arithmetic())
            change += move.probability * (exact_mean(after, move.draws) - now)
        for residue in range(length):
            plain = on_span(in_class(1 + change / now, chain.level, residue, length), chain.level, tail)
            factors.append(_supremum(chain, _one_exponential(sp.expand(plain), chain.level), tail))
    return _FarDrift(weight, max(factors), 0.0, min(float_below(least), _GREATEST_WEIGHT))


def _windowed(
    chain: LatticeForm, core: Block, radius: int, given: sp.Expr | None
) -> tuple[Decay, Block] | None:
    edges = {-1: core.lower, 1: core.upper}
    tails = [Tail(side, side * edges[side] + radius + 1) for side in chain.levels.sides]
    far = _guessed_drift(chain, tails, radius) if given is None else _given_drift(chain, tails, given)
    if far is None or not far.factor < 1:
        return None
    window, weight, outside = chain.levels.between(tails), far.weight, far.least
    steps, states = steps_from(chain, window), list(product(window.levels(), range(len(chain.phases))))
    low, high = _weights(chain, weight, *np.array(states).T[::-1])
    # Floats put the lower bound of an exact 0 just below it.
    for k in np.flatnonzero((low < 0) & (high >= 0)):
        level, phase = states[k]
        low[k] = float_below(chain.value_at(weight, (chain.phases[phase], level)))
    with np.errstate(invalid="ignore", over="ignore"):
        landed = steps.chances.high * _weights(chain, weight, steps.phases, steps.levels).high
    means = np.bincount(steps.sources, np.where(steps.chances.high > 0, landed, 0.0), len(states))
    if not chain.has_bounded_jumps:
        unlisted = (chain.unlisted_mean(weight, (chain.phases[k], level)) for level, k in states)
        means = means + np.array(list(map(float_above, unlisted)))
    # PⁿW ≤ λⁿW + b/(1 - λ), for each of several λ.
    slopes = 1 - (1 - far.factor) * np.array([0.999, 0.9, 0.7, 0.4, 0.1])
    excess = (means * (1 + 1e-12) - np.outer(slopes, low)).max(axis=1)
    floors = np.maximum(excess, far.rest) / (1 - slopes) * (1 + 1e-9)
    if not (np.isfinite(floors).all() and low.min() >= 0 and high.max() < _GREATEST_WEIGHT):
        return None
    weights = np.r_[low, outside]

    def stage(count: int, shared: np.ndarray) -> PowerBounds:
        kept = slopes**count * (1 + 1e-9)
        bounds = np.outer(kept, np.r_[high, outside]) + floors[:, None]
        best = bounds[:, -1].argmin()
        return PowerBounds(count, np.r_[shared, 0 * shared[:1]], weights, bounds.min(axis=0), kept[best])

    decay = decay_from((stage(*power) for power in powers(steps.matrix(chain, window))), weight, _METHOD)
    return decay and (decay, window)


def windowed_decay(chain: LatticeForm, given: sp.Expr | None = None) -> tuple[Decay, Block] | None:
    """The bound, and the window that gave it. The window grows for as long as that is cheap or needed.

    W is the ``given`` function, or else is guessed.
    """
    levels, count = chain.levels, len(chain.phases)
    core = levels.between([Tail(side, levels.tail_start(side)) for side in levels.sides])
    if levels.sides and (inward := inward_drift(chain)):
        core = core.joined(inward.core)
    if core.size * count > _MOST_STATES:
        raise AnalysisError(f"the levels from {core.lower:,} to {core.upper:,} are too many to examine")
    if not levels.sides:
        stages = (
            PowerBounds.bounded(*power) for power in powers(steps_from(chain, core).matrix(chain, core))
        )
        decay = decay_from(stages, sp.S.Zero, "Doeblin's bound on the power {:,}")
        return decay and (decay, core)
    widest, best = max((MOST_DENSE_STATES // count - core.size) // len(levels.sides), 12), None
    for radius in dict.fromkeys(min(x, widest) for x in (24, 96, 384, 1600)):
        found = _windowed(chain, core, radius, given)
        is_settled = best and found and found[0].gap < 1.3 * best[0].gap
        best = max(filter(None, (best, found)), key=lambda x: x[0].gap, default=None)
        if is_settled or (best and best[1].size * count > 150):
            break
    return best
