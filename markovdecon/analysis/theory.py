"""A rule decoder's error process, and what follows from it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from markovdecon.analysis.certifying import certified_limit, certified_mean
from markovdecon.analysis.derivation import Cost, Style
from markovdecon.analysis.endings import TooManyEndings
from markovdecon.analysis.error_process import ErrorProcess, error_process
from markovdecon.analysis.formulas import Formulas
from markovdecon.analysis.messages import message_mean, symbol_costs
from markovdecon.analysis.overrides import notes_on_overrides
from markovdecon.analysis.recovery import convergence, recovery_time
from markovdecon.analysis.rounding import Reach, reach_of_rounding
from markovdecon.analysis.simulation import Simulation, simulate
from markovdecon.analysis.step_formulas import closed_error_function, formulas_of
from markovdecon.checks.checking import with_validity
from markovdecon.checks.drift import CLAIM as DRIFT
from markovdecon.checks.reals.contraction import Contraction
from markovdecon.checks.reals.verdicts import ERRORS_CONVERGE, convergence_of_errors
from markovdecon.checks.recurrence import ERGODIC, all_verdicts
from markovdecon.checks.transience import recurrence, transience, way_of_escape
from markovdecon.checks.verdict import Verdict
from markovdecon.decoders.base import CompiledDecoder, Decoder
from markovdecon.decoders.rules import as_rule
from markovdecon.errors import AccuracyError, AnalysisError, InputError, InvariantLawError, RuleError
from markovdecon.markov.collocation.panels.gauges import Undefined
from markovdecon.markov.collocation.panels.rows import MemoryOutside
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.plans import NO_STEPS, AsymptoticVariance, RunLength, StateFunction
from markovdecon.markov.processes.environment import RandomEnvironmentChain
from markovdecon.markov.processes.wrapping import Process
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.model.sources import indices_of, symbols_at
from markovdecon.model.system import System, checked_actual
from markovdecon.model.trials import noisier_samples
from markovdecon.results.estimate import Estimate, as_probability
from markovdecon.symbolic.exact import whole_number
from markovdecon.symbolic.time_limits import sympy_may_fail

Answer = TypeVar("Answer")
_UNANALYSED, _SIMULATE = "cannot be analysed", "simulate() estimates the error rate of any decoder"
_ROUNDING = (
    "rounding decides what the running decoder does: in floats, a number that it carries misses a threshold "
    "that it meets exactly, or strays from its exact path. Count in whole numbers or with a Finite memory, "
    "or move the threshold"
)
# A second's work each: for a message that has no formulas, and to see that a rule stays in its ranges.
_SIMULATED_SYMBOLS, _TRIAL_SYMBOLS = 20_000_000, 1_000_000
# The matrix of a shift register fills in completely, so eliminating more states than this takes minutes.
_MOST_ELIMINATED = 15_000
# The solvers hold a horizon in a float, and a level in an integer of 64 bits.
_LONGEST_HORIZON, _LARGEST_SLIP = 1e300, 10**18


class NestedTooDeeply(RuleError, AnalysisError):
    """Python's stack is too short to analyse the rule, though it may suffice to simulate it."""


def _wrong(decision: sp.Expr, symbol: sp.Expr) -> sp.Expr:
    return sp.Integer(int(decision != symbol))


def _squared(decision: sp.Expr, symbol: sp.Expr) -> sp.Expr:
    return (decision - symbol) ** 2


def analyze(decoder: Decoder, *, actual: System | None = None) -> "Theory":
    """Derive a decoder's error process from its rule.

    The samples come from the system ``actual``, if that is not the one that the decoder was built for.

    >>> from markovdecon import GaussianChannel, OneState, System
    >>> round(analyze(OneState(System(GaussianChannel.from_snr_db(5)))).ber().value, 12)
    0.257023210391
    """
    return Theory(decoder, actual)


class Theory:
    """What ``analyze`` returns.

    ``process`` is the error process. On an integrator, its level d is the tracked state minus the true one.
    ``environment_chain`` is the same process driven by the input. ``notes`` says what is not exact.
    ``actual`` is the system that makes the samples.
    """

    def __init__(self, decoder: Decoder, actual: System | None = None) -> None:
        if not isinstance(decoder, Decoder):
            raise InputError(f"analyze takes a decoder, such as TwoStates(system), not {decoder!r}")
        self.decoder: Decoder = decoder
        self.actual: System = checked_actual(decoder.system, actual)
        with self._explained():
            self._rule = as_rule(decoder)
            trusted = notes_on_overrides(decoder, self.actual)
            self._errors = error_process(self._rule, self.actual)
        can_run = not self._errors.described[0].parameters
        if self._errors.derivation.is_assumed and can_run:
            # The running decoder checks each step, and says what is wrong.
            CompiledDecoder.decode(self._rule, noisier_samples(self.actual, _TRIAL_SYMBOLS, 0, seed=0))
        self._rounding = reach_of_rounding(self._rule, self.actual) if can_run else Reach.NONE
        self.environment_chain: RandomEnvironmentChain = self._errors.chain
        self.process: Process = self.environment_chain.averaged()
        self.notes: tuple[str, ...] = (*trusted, *self._notes())

    def __reduce__(self) -> tuple[type["Theory"], tuple[Decoder, System]]:
        return type(self), (self.decoder, self.actual)

    def __repr__(self) -> str:
        return " ".join([f"Theory of {type(self.decoder).__name__}: {self.process!r}.", *self.notes])

    def _notes(self) -> Iterator[str]:
        if not self._errors.values:
            yield f"The formulas hold for σ = {self.decoder.system.channel.sigma:.12g} only."
        if self._rounding:
            yield f"The formulas and verdicts are those of exact numbers, but {_ROUNDING}."
        if self._errors.derivation.is_assumed:
            yield "That the rule gives only values that are allowed was checked by a simulation, not proved."
        if not self._errors.is_exact:
            yield (
                "Thresholds or tails that have no closed form were found numerically, so nothing is "
                "proved or certified."
            )

    @contextmanager
    def _explained(self, fails: str = _UNANALYSED, instead: str = _SIMULATE) -> Iterator[None]:
        """Put a failure in terms of the decoder: say what ``fails``, why, and what to do ``instead``."""
        name = type(self.decoder).__name__
        try:
            with sympy_may_fail():
                yield
        except InvariantLawError as error:
            advice = "ber(horizon=K) and simulate() still work"
            way = way_of_escape(self._errors.in_coordinates)
            lost = f" As for its error, {way}." if way else ""
            raise InvariantLawError(f"{name} has no limit here, since {error}.{lost} {advice}") from error
        except AnalysisError as error:
            if isinstance(error.__cause__, RecursionError):
                raise NestedTooDeeply(f"{name} {fails}: its formulas are nested too deeply") from None
            raise type(error)(f"{name} {fails}: {error}; {instead}") from error
        except (MemoryOutside, UndefinedStep) as error:
            advice = "Widen the Interval, clip with Min and Max, or add the missing case"
            raise RuleError(f"{name}.rule: {error}. {advice}") from error
        except Undefined as error:
            raise AnalysisError(f"{name} {fails}: a derived formula is undefined; {instead}") from error

    def _require_unrounded(self, in_the_limit: bool) -> None:
        """A number is given only if it is that of the running decoder too."""
        if self._rounding >= (Reach.LIMIT if in_the_limit else Reach.MESSAGES):
            with self._explained():
                raise AnalysisError(_ROUNDING)

    @cached_property
    def _as_map(self) -> ErrorProcess:
        return error_process(self._rule, self.actual, closed=False)

    def _answer(self, question: Callable[[ErrorProcess], Answer], fails: str = _UNANALYSED) -> Answer:
        """From the closed forms, or where those fail from the random map, which needs none."""
        with self._explained(fails):
            try:
                with sympy_may_fail():
                    return question(self._errors)
            except (AnalysisError, Undefined) as failure:
                if self._is_final(failure):
                    raise
                return question(self._as_map)

    def _is_final(self, failure: Exception) -> bool:
        """Whether paths of the random map could do no better."""
        style = self._errors.derivation.style
        if style is not Style.CLOSED:
            # A law with heavy tails outgrows any truncation, and may then look like none.
            return style is not Style.WHOLE
        # The solver for one real coordinate has tried paths already.
        return isinstance(failure, InvariantLawError) or (
            isinstance(failure, AccuracyError) and self._errors.is_hybrid
        )

    @property
    def start(self) -> WrittenState:
        """The state in which each kernel of ``environment_chain`` begins.

        Correlated noise is 0 in it, but error rates start that noise from its stationary law.
        """
        return self._errors.written_start()

    def formulas(self) -> Formulas:
        """The transition probabilities and the error function, with σ symbolic."""
        with self._explained():
            return formulas_of(self._errors, _wrong, self.notes)

    def symbolic_process(self) -> Process:
        """The error process with σ as a symbol, for claims about every noise level."""
        errors = self._errors
        return ErrorProcess.at(errors.setting, self.actual, errors.derivation, {}).exactly().chain.averaged()

    def verdicts(self) -> dict[str, Verdict]:
        """The checks on the error process, by claim.

        The limit BER is established if "unique ergodic law" is proved. Where that proof is by contraction,
        a last verdict says whether it covers the error rate too. Where the decoder loses track, two more say
        whether its error is recurrent or transient.
        """
        return dict(self._verdicts)

    @cached_property
    def _verdicts(self) -> dict[str, Verdict]:
        errors = self._errors.exactly()
        found = all_verdicts(process := errors.in_coordinates)
        if isinstance(found[ERGODIC].certificate, Contraction):
            # With no density, only the means of continuous functions are known to converge.
            decisions = {made.formula for row in errors.derivation.decisions[0] for made in row}
            formulas = [formula.subs(errors.values) for formula in sp.ordered(decisions)]
            found[ERRORS_CONVERGE] = convergence_of_errors(process, found[ERGODIC], formulas)
        if found[DRIFT].status == "refuted":
            found |= {v.claim: with_validity(process, v) for v in (recurrence(process), transience(process))}
        return found

    def convergence(self) -> Verdict:
        """Whether the error process forgets its start at a geometric rate.

        The certificate has the proved ``rate`` and the ``numerical_rate``. Its ``horizon(tolerance)`` is a
        number of steps from which on the mean BER is that near to the limit.
        """
        return convergence(self._errors.exactly())

    def recovery_time(self, level: int) -> Estimate:
        """The mean number of steps until the tracked state is right again, after it has slipped by ``level``.

        The decoder's memory begins as it does in a message. The time may be infinite.
        """
        self._require_unrounded(in_the_limit=False)
        slip = whole_number(level, "level", -_LARGEST_SLIP, _LARGEST_SLIP)
        with self._explained("has no recovery time", "burst_law() says how long its errors last"):
            return recovery_time(self._errors, slip)

    def to_dict(self) -> dict[str, object]:
        """The process, the verdicts and the limit BER, which is None if there is none, as plain data."""
        with suppress(InvariantLawError):
            return summary(self, self.ber(), None)
        return summary(self, None, None)

    def error_function(self) -> StateFunction:
        """q: the probability of a wrong decision, as a function on the states of ``process``."""
        if (errors := self._errors).in_floats:
            return errors.mean_cost(_wrong)
        with self._explained("has no formula for its error function", "ber() still works"):
            by_symbol = [errors.function(row) for row in closed_error_function(errors, _wrong)]
        q = sp.S(errors.environment.averaged_function(by_symbol))
        return errors.in_coordinates.notation.written_function(q.subs(errors.values))

    def ber(
        self, horizon: int | None = None, *, certify: bool = False, digits: int | None = None
    ) -> Estimate:
        """The share of wrong symbols: in the limit, or in a message of ``horizon`` symbols.

        With ``certify`` the result is a rigorous enclosure, or an error. ``digits`` implies it.
        """
        return as_probability(self._mean(_wrong, horizon, certify, digits))

    def mean_square_error(self, horizon: int | None = None, *, certify: bool = False) -> Estimate:
        """The mean of (decision - input)², in the limit or over ``horizon`` symbols."""
        return self._mean(_squared, horizon, certify, None)

    def _mean(self, cost: Cost, horizon: int | None, certify: bool, digits: int | None) -> Estimate:
        length = None if horizon is None else whole_number(horizon, "horizon", 1)
        if length and length > _LONGEST_HORIZON:
            raise InputError(f"horizon must be at most {_LONGEST_HORIZON:g}; leave it out for the limit")
        self._require_unrounded(in_the_limit=length is None)
        if certify or digits is not None:
            return self._certified(cost, length, digits)
        if length is None:
            return self._numerical(lambda errors: errors.limit(errors.mean_cost(cost)))

        def mean_of_first(errors: ErrorProcess, steps: int) -> Estimate:
            return errors.over(steps, errors.mean_cost(cost))

        with suppress(TooManyEndings):
            return self._numerical(partial(message_mean, length=length, mean_of_first=mean_of_first))
        run = self._simulated(length, None)
        return run.ber if cost is _wrong else run.mean_square_error

    def _numerical(self, question: Callable[[ErrorProcess], Estimate]) -> Estimate:
        """The answer, allowing for a tail that sympy found, which may be a difference of floats near 1."""
        estimate = self._answer(question)
        if self._errors.setting.noise.tail is not None or not self._errors.is_hybrid:
            return estimate
        return replace(estimate, lower=estimate.lower - 1e-14, upper=estimate.upper + 1e-14)

    def _simulated(self, length: int, inputs: np.ndarray | None) -> Simulation:
        if length > _SIMULATED_SYMBOLS:
            raise AnalysisError(f"with so long a delay, a message has at most {_SIMULATED_SYMBOLS:,} symbols")
        frames = max(_SIMULATED_SYMBOLS // (length + self._errors.setting.rule.delay), 32)
        return simulate(self.decoder, frames, length, 0, inputs=inputs, actual=self.actual, confidence=0.999)

    def _certified(self, cost: Cost, horizon: int | None, digits: int | None) -> Estimate:
        if not self._errors.is_exact:
            raise AnalysisError(f"no enclosure can be given. {self.notes[-1]}")
        errors, digits = (
            self._errors.exactly(),
            None if digits is None else whole_number(digits, "digits", 1, 1000),
        )
        with self._explained("has no certified error rate", "without certify it has a numerical bar"):
            if not (errors.is_hybrid or errors.is_lattice):
                raise AnalysisError(
                    "an enclosure needs closed forms on listed phases and one level, and one bounded real "
                    "coordinate at most"
                )
            if horizon is None:
                return certified_limit(errors, cost, digits)
            # With a delay, the parts of a message's cost cancel to some extent.
            asked = digits and digits + 2 * bool(errors.setting.rule.delay)
            return message_mean(errors, horizon, lambda part, steps: certified_mean(part, cost, steps, asked))

    def cber(self, bits: ArrayLike, periodic: bool = False) -> Estimate:
        """The share of wrong symbols for this input. With ``periodic``, its limit as the input repeats."""
        message = self._message(bits)
        if periodic:
            return as_probability(
                self._numerical(lambda errors: errors.along(message, _wrong, periodic=True))
            )

        def mean_of_first(errors: ErrorProcess, steps: int) -> Estimate:
            return errors.along(message[:steps], _wrong)

        with suppress(TooManyEndings):
            question = partial(message_mean, length=len(message), mean_of_first=mean_of_first)
            return as_probability(self._numerical(question))
        return self._simulated(len(message), symbols_at(self.actual.source, message)).ber

    def error_probabilities(self, bits: ArrayLike) -> np.ndarray:
        """For this input, the probability that each symbol is decided wrongly. Their mean is the CBER."""
        return self._answer(partial(symbol_costs, message=self._message(bits), cost=_wrong)).clip(0, 1)

    def _message(self, bits: ArrayLike) -> np.ndarray:
        indices = indices_of(self.actual.source, bits, "bits")
        if indices.ndim != 1 or not len(indices):
            raise InputError(f"bits must be one message of at least one symbol, not of shape {indices.shape}")
        self._require_unrounded(in_the_limit=False)
        return indices

    def error_variance(self) -> Estimate:
        """The limit of Var(errors in K symbols) / K. Independent errors would give BER · (1 - BER)."""

        def variance(errors: ErrorProcess) -> Estimate:
            size = math.prod(x.size for x in errors.described[0].space.discrete)
            if errors.derivation.style is Style.WHOLE and size > _MOST_ELIMINATED:
                raise AnalysisError("the states are too many to solve Poisson's equation on")
            noting, erred = errors.noting_errors
            return noting.carry_out(AsymptoticVariance(noting.origin(), NO_STEPS, (erred, erred), settled=0))

        return self._of_errors(variance, "no variance of it")

    def burst_law(self, longest: int = 5) -> dict[int, Estimate]:
        """The long-run probability that a run of consecutive errors has each length up to ``longest``."""
        lengths = range(1, whole_number(longest, "longest", 1, 1000) + 1)

        def law(errors: ErrorProcess) -> dict[int, Estimate]:
            noting, erred = errors.noting_errors
            plans = (RunLength(noting.origin(), NO_STEPS, (erred,), settled=0, length=n) for n in lengths)
            return {plan.length: as_probability(noting.carry_out(plan)) for plan in plans}

        return self._of_errors(law, "no law of its bursts")

    @cached_property
    def _limit(self) -> Estimate:
        return self.ber()

    def _of_errors(self, question: Callable[[ErrorProcess], Answer], lacking: str) -> Answer:
        """How errors cluster, which is asked only of a decoder that has a limit."""
        return self._answer(question, f"has the error rate {self._limit}, but {lacking} is found")


def summary(theory: Theory, ber: Estimate | None, horizon: int | None) -> dict[str, object]:
    """A theory as plain data, with an error rate that was found from it."""
    verdicts = theory.verdicts()
    converges = verdicts.get(ERRORS_CONVERGE, verdicts[ERGODIC])
    return {
        "process": repr(theory.process),
        "verdicts": [verdict.to_dict() for verdict in verdicts.values()],
        "horizon": horizon,
        "ber": ber and ber.to_dict(),
        "established": bool(ber and (horizon or ber.basis == "enclosure" or converges)),
        "notes": list(theory.notes),
    }
