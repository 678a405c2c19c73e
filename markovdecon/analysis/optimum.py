"""Bounds on the limit BER of the best causal decoder, which is causal BCJR.

Above it lies the BER of any causal decoder, such as the one that keeps n neighbouring states. Below it lies
that of the best decoder with more information. So let a genie tell that same decoder the true state whenever
it is about to drop it, and let it start afresh from there. Its weights are then the exact posterior, given
the samples and the genie's words and silences, so its decisions are the best possible ones. Since the true
state is distributed as the weights say, the weights alone are a Markov process.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import sympy as sp

from markovdecon import progress
from markovdecon.analysis.theory import analyze
from markovdecon.decoders.rules import RuleDecoder, traced_rule
from markovdecon.decoders.steps import Interval, is_bounded
from markovdecon.decoders.survivor_rule import SurvivorWindow, window_rule
from markovdecon.decoders.tracing import TracedRule
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.collocation.boxes.means import long_run_mean
from markovdecon.markov.collocation.panels.branches import MemoryInterval
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.notation import HybridNotation
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import RealCoordinate, State, StateSpace
from markovdecon.markov.enclosures.enclosure import enclosed_mean
from markovdecon.model.channels import RESIDUAL, correlation_of
from markovdecon.model.sources import transition_rows
from markovdecon.model.system import System, unmodelled_hooks
from markovdecon.results.estimate import Basis, Estimate, as_probability
from markovdecon.symbolic.exact import whole_number

_BASES: tuple[Basis, ...] = ("enclosure", "numerical", "statistical")


def optimal_causal_ber(system: System, survivors: int = 2, certify: bool = False) -> Estimate:
    """Bounds on the least limit BER of any decoder that decides each symbol as its sample arrives.

    The ``value`` is their middle. More ``survivors`` narrow them: three take under a minute, and with more
    the bounds are statistical. With ``certify`` and two survivors they are a rigorous enclosure.

    >>> from markovdecon import GaussianChannel, System
    >>> print(optimal_causal_ber(System(GaussianChannel.from_snr_db(5))))
    0.232944 in [0.230178, 0.235711] (numerical)
    """
    decoder = _decoder(system, whole_number(survivors, "survivors", 2), certify)
    with progress.task("bounding the best causal BER", total=2) as bounding:
        bounding.update(text=f"from above, by {survivors} survivors")
        above = analyze(decoder).ber(certify=certify)
        bounding.update(done=1, text="from below, by a genie")
        below = genie_ber(decoder, certify)
    basis = max(above.basis, below.basis, key=_BASES.index)
    lower, upper = sorted((float(below.lower), float(above.upper)))
    return as_probability(Estimate((lower + upper) / 2, lower, upper, basis))


def _has_one_bounded_real(decoder: RuleDecoder) -> bool:
    """Whether the memory is of the kind on which the genie's process can be enclosed."""
    return isinstance(decoder.memory, Interval) and is_bounded(decoder.memory)


def _decoder(system: System, survivors: int, certify: bool) -> RuleDecoder:
    if not isinstance(system, System):
        raise InputError(f"optimal_causal_ber takes a System, not {system!r}")
    try:
        if correlation_of(system.channel):
            raise AnalysisError("the noise is correlated, so the survivors' weights are no posterior")
        if hooks := unmodelled_hooks(system):
            raise AnalysisError(f"{hooks[0]} is overridden, so the formulas do not say what the samples are")
        decoder = window_rule(system, survivors)
    except AnalysisError as error:
        advice = "simulate(CausalBCJR(system)) estimates it"
        raise AnalysisError(f"the best causal BER cannot be bounded here: {error}; {advice}") from error
    if certify and not _has_one_bounded_real(decoder):
        raise AnalysisError(
            "the bounds are certified only with survivors=2, for bits that drive an Integrator"
        )
    return decoder


class _Truth(NamedTuple):
    """One case of the true state and the input, with the place in the window that they lead to."""

    probability: sp.Expr
    symbol: sp.Expr
    place: int
    # The mean of the residual.
    shift: sp.Expr


def _truths(decoder: RuleDecoder, rule: TracedRule) -> Iterator[_Truth]:
    memory, levels = list(rule.reals), rule.levels
    if isinstance(decoder, SurvivorWindow):
        odds, tracked = [sp.exp(weight) for weight in decoder.log_weights(memory)], decoder.middle
        weights = [own / sp.Add(*odds) for own in odds]
    else:
        weights, tracked = [memory[0], 1 - memory[0]], 0
    (priors,) = transition_rows(decoder.system.source)
    for (k, weight), (i, prior) in product(enumerate(weights), enumerate(priors)):
        shift = decoder.system.encoder.response(levels[i] + (k - tracked) * (levels[1] - levels[0]))
        yield _Truth(weight * prior, levels[i], k + i, shift)


def _is_dropped(rule: TracedRule, place: int) -> sp.Basic:
    """The condition that the window moves so as to leave out a place."""
    size, earlier, dropping = len(rule.reals) + 1, sp.false, sp.false
    for level, condition in sp.S(rule.steps[0].advance).args:
        if not 0 <= place - rule.levels.index(level) < size:
            dropping |= condition & ~earlier
        earlier |= condition
    return dropping


def _genie_process(rule: TracedRule, truths: Sequence[_Truth]) -> Description:
    """The decoder's memory, which starts afresh whenever the true state would be dropped."""
    updates = rule.next_reals(rule.steps[0])

    def move(truth: _Truth) -> Transition:
        dropped = _is_dropped(rule, truth.place)
        after = (sp.Piecewise((rule.reals[x].start, dropped), (new, True)) for x, new in updates.items())
        return Transition((), truth.probability, (), tuple(after), shift=truth.shift)

    space = StateSpace(real=tuple(RealCoordinate(x, own.lower, own.upper) for x, own in rule.reals.items()))
    return Description(space, tuple(map(move, truths)), rule.noise).at(rule.values())


def genie_ber(decoder: RuleDecoder, certify: bool = False) -> Estimate:
    """The limit BER of a decoder that keeps a window of states, when a genie helps it."""
    rule = traced_rule(decoder)
    truths = list(_truths(decoder, rule))
    process, decision = _genie_process(rule, truths), sp.S(rule.steps[0].decision)
    if certify:
        return _enclosed(process, rule, truths)
    errors = tuple(
        sp.Piecewise(*((int(made != truth.symbol), when) for made, when in decision.args)) for truth in truths
    )
    return long_run_mean(process, errors, {State(reals=tuple(float(x.start) for x in rule.variables)): 1.0})


def _enclosed(process: Description, rule: TracedRule, truths: Sequence[_Truth]) -> Estimate:
    (alpha,) = process.space.real
    decided = MemoryInterval(alpha.symbol, alpha.lower, alpha.upper).solve(
        (rule.steps[0].decision,), RESIDUAL
    )
    error = sp.Add(
        *(p * decided.chance(rule.noise, shift, sp.S(symbol).__ne__) for p, symbol, _, shift in truths)
    )
    kernel = HybridForm(process, HybridNotation(process.space, sp.Symbol("d", integer=True)))
    if not kernel.is_exact:
        raise AnalysisError("the genie's thresholds have no closed form, so no enclosure can be given")
    return enclosed_mean(kernel, error, 1.0, {State(reals=(rule.variables[0].start,)): sp.S.One})
