"""An error process at one noise level, and the means of costs along it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.analysis.derivation import Cost, Derivation, Style, derive
from markovdecon.analysis.setting import Setting, noise_before_the_start, setting_of
from markovdecon.analysis.tracking import LEVEL
from markovdecon.decoders.rules import RuleDecoder, traced_rule
from markovdecon.decoders.tracing import TracedRule
from markovdecon.errors import AccuracyError, AnalysisError, InvariantLawError
from markovdecon.intervals.balls import tight_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.answers import confined_limit
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.noise import has_cases
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.description.space import State
from markovdecon.markov.environment import Environment
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.matrices import stochastic_matrix
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.invariant import InvariantMeans
from markovdecon.markov.lattice.truncation import BITS, reachable
from markovdecon.markov.methods import Form, carry_out, inward_drift, normal_form, require_return, step_costs
from markovdecon.markov.plans import NO_STEPS, CycleMean, HorizonMean, Origin, PathMean, Plan, StateFunction
from markovdecon.markov.processes.environment import RandomEnvironmentChain, environment_of
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.markov.stepping.form import UnsolvedForm
from markovdecon.markov.traces import step_means
from markovdecon.model.channels import SIGMA
from markovdecon.model.sources import level_array, transition_rows
from markovdecon.model.system import System
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.inexact import Inexact
from markovdecon.symbolic.regions import Unsolved
from markovdecon.symbolic.time_limits import sympy_may_fail


@dataclass(frozen=True, eq=False)
class ErrorProcess:
    """A derivation's kernels at some ``values`` of σ, driven by the source of the ``actual`` system.

    With ``in_floats`` the kernels are matrices, and functions of the state are arrays. Otherwise they are in
    the coordinates. A cost is the sum over those of the derivation's decisions that are ``counted``.
    """

    setting: Setting
    actual: System
    derivation: Derivation
    values: dict[sp.Symbol, sp.Expr]
    described: tuple[DescribedForm, ...]
    in_floats: bool
    chain: RandomEnvironmentChain
    counted: range = range(1)

    @classmethod
    def at(
        cls,
        setting: Setting,
        actual: System,
        derivation: Derivation,
        values: dict[sp.Symbol, sp.Expr],
    ) -> "ErrorProcess":
        """Finitely many states give matrices of floats, if all parameters have values."""
        described = tuple(
            normal_form(kernel.at(values), derivation.notation) for kernel in derivation.kernels
        )
        if derivation.style.is_closed and any(isinstance(kernel, UnsolvedForm) for kernel in described):
            raise Unsolved("the moves' conditions have no closed form")
        in_floats = derivation.is_finite and not any(kernel.parameters for kernel in described)
        kernels: Sequence[Form] = described
        if in_floats:
            labels = [label.shown() for label in derivation.labels]
            chains = cast("Sequence[LatticeForm]", described)
            kernels = [FiniteForm(stochastic_matrix(_matrix(chain)), labels) for chain in chains]
        chain = _driven(kernels, actual)
        return cls(setting, actual, derivation, values, described, in_floats, chain)

    def exactly(self) -> "ErrorProcess":
        """The same process, but never in floats."""
        if not self.in_floats:
            return self
        return replace(self, in_floats=False, chain=_driven(self.described, self.actual))

    @cached_property
    def noting_errors(self) -> tuple["ErrorProcess", StateFunction]:
        """The process whose state also says whether the last decision was wrong, and that as a function."""
        derivation = derive(self.setting, self.derivation.style, note_errors=True)
        noting = self.at(self.setting, self.actual, derivation, self.values)
        erred = noting.function([sp.S(int(bool(label.erred))) for label in derivation.labels])
        return noting, noting.environment.averaged_function([erred] * len(noting.described))

    def counting(self, counted: range) -> "ErrorProcess":
        """The same process, with the cost of the decisions that are made so many steps after a sample."""
        endings = any(counted)
        derivation = derive(self.setting, self.derivation.style, endings=True) if endings else self.derivation
        return replace(self, derivation=derivation, counted=counted)

    @property
    def environment(self) -> Environment:
        return environment_of(self.chain)

    @property
    def averaged(self) -> Form:
        return self.environment.averaged

    @property
    def start(self) -> State | int:
        """A state of each kernel, or its index in a finite chain."""
        return 0 if self.in_floats else self.first_state

    @cached_property
    def first_state(self) -> State:
        """The start, in the coordinates as the kernels' method has arranged them."""
        derivation, kernel = self.derivation, self.described[0]
        if kernel.space == derivation.notation.space:
            return derivation.start
        return kernel.notation.state(derivation.notation.written_state(derivation.start))

    @property
    def is_hybrid(self) -> bool:
        """Whether it has closed forms and a real coordinate, so that panels hold it."""
        return self.derivation.style.is_closed and bool(self.described[0].space.real)

    @property
    def is_lattice(self) -> bool:
        """Whether it has closed forms on listed phases and a level, and is no matrix of floats."""
        space = self.described[0].space
        return self.derivation.style.is_closed and not (self.in_floats or space.real or space.free)

    @property
    def in_coordinates(self) -> DescribedForm:
        """The averaged process, never as a matrix of floats."""
        return cast(DescribedForm, self.exactly().averaged)

    @cached_property
    def is_exact(self) -> bool:
        """False if a threshold or a tail was found numerically."""
        laws = (decision.law or {} for row in self.derivation.decisions[0] for decision in row)
        chances = sp.Tuple(
            *(p for law in laws for p in law.values()),
            *(move.probability for kernel in self.derivation.kernels for move in kernel.moves),
        )
        return all(kernel.is_exact for kernel in self.described) and not chances.has(Inexact)

    def written_start(self) -> WrittenState:
        if self.in_floats:
            return self.derivation.labels[0].shown()
        return self.derivation.notation.written_state(self.derivation.start)

    def function(self, by_node: Sequence[sp.Expr]) -> StateFunction:
        """A function on each kernel's states, from a formula for each node."""
        # A kernel that knows σ by name is spared a new translation of the formula for each value.
        named = {} if self.derivation.style is Style.WHOLE else self.described[0].values
        known = {x: value for x, value in self.values.items() if x not in named}
        placed = [formula.subs(known) for formula in by_node]
        return _floats(placed) if self.in_floats else self.derivation.joined(placed)

    def costs(self, cost: Cost) -> tuple[StateFunction, ...]:
        """For each input symbol, the cost of the next step."""
        levels, stages = self.setting.actual.levels, [self.derivation.decisions[j] for j in self.counted]
        return tuple(
            self.function(
                [sp.Add(*(made.cost(cost, levels) for made in node)) for node in zip(*rows, strict=True)]
            )
            for rows in zip(*stages, strict=True)
        )

    def mean_cost(self, cost: Cost) -> StateFunction:
        """The same with the input averaged out, on the averaged process's states."""
        return self.environment.averaged_function(self.costs(cost))

    def most(self, cost: Cost) -> float:
        """A bound on the cost of a step."""
        dearest = max(cost(v, u) for v in self.setting.built.levels for u in self.setting.actual.levels)
        return float(sp.ceiling(dearest)) * len(self.counted)

    def kernel_origin(self) -> Origin:
        """The law in which each kernel starts, as plans take it."""
        if not isinstance(start := self.start, State):
            return {start: 1.0}
        reals = tuple(map(float, start.reals))
        if not self.setting.correlation:
            return {replace(start, reals=reals): 1.0}
        noise = noise_before_the_start(self.actual)
        return {replace(start, reals=(*reals[:-1], value)): weight for value, weight in noise.items()}

    def origin(self) -> Origin:
        """The law in which the averaged process starts."""
        return {
            state: weight * float(p)
            for start, weight in self.kernel_origin().items()
            for state, p in self.environment.averaged_start(start).items()
        }

    def along(self, message: np.ndarray, cost: Cost, periodic: bool = False) -> Estimate:
        """The mean cost of the steps that take a message of indices, or its limit as that repeats."""
        kind = CycleMean if periodic else PathMean
        plan = kind(self.kernel_origin(), message.astype(np.int64), self.costs(cost))
        return carry_out(plan, self.environment.kernels)

    def step_by_step(self, message: np.ndarray, cost: Cost) -> np.ndarray:
        """The mean cost of each of those steps."""
        if self.derivation.style.is_closed:
            return step_means(self.environment.kernels, self.kernel_origin(), message, self.costs(cost))
        return step_costs(self.described, self.kernel_origin(), message, self.costs(cost))

    def over(self, horizon: int, function: StateFunction) -> Estimate:
        """The mean of a function over the first states."""
        return self.carry_out(HorizonMean(self.origin(), NO_STEPS, (function,), horizon=horizon))

    def carry_out(self, plan: Plan) -> Estimate:
        return carry_out(plan, [self.averaged])

    def limit(self, function: StateFunction, digits: int | None = None) -> Estimate:
        """The long-run mean of a function, from the start."""
        from_start = Plan(self.origin(), NO_STEPS, (function,), settled=0)
        if self.is_hybrid:
            try:
                require_return(self.in_coordinates)
            except InvariantLawError as escape:
                return _if_confined(cast(HybridForm, self.averaged), from_start, escape)
        elif self.is_lattice:
            process = cast(LatticeForm, self.averaged)
            try:
                require_return(process)
                return InvariantMeans(process, digits).of(function)
            except (InvariantLawError, AccuracyError):
                # Bounded noise can keep the error near its start, whatever would happen further out.
                starts = [(state.phase, state.level) for state in self.origin()]
                if inward_drift(process) is None and reachable(process, starts) is None:
                    raise
        return self.carry_out(from_start)


def error_process(decoder: RuleDecoder, actual: System, closed: bool = True) -> ErrorProcess:
    """The process in the first style that suits it. Closed forms are tried only if ``closed`` is set."""

    def written(style: Style, symbolic: bool = True) -> ErrorProcess:
        with sympy_may_fail():
            setting = setting_of(decoder, actual, symbolic)
            return ErrorProcess.at(setting, actual, derive(setting, style), setting.values)

    def solved(style: Style) -> ErrorProcess:
        with suppress(Unsolved):
            if not _has_many_cases(traced_rule(decoder)):
                return written(style)
        # With a number for σ, thresholds and tails can be found numerically.
        return written(style, symbolic=False)

    *earlier, last = (style for style in Style if closed or not style.is_closed)
    for style in earlier:
        with suppress(AnalysisError):
            return solved(style) if style.is_closed else written(style)
    return written(last)


def _has_many_cases(rule: TracedRule) -> bool:
    """Whether the rule compares densities in pieces, whose ends lie in an order that depends on σ."""
    formulas = [formula for step in rule.steps for formula in (step.decision, step.advance)]
    return has_cases(rule.noise.density) and any(sp.S(formula).has(SIGMA) for formula in formulas)


def _driven(kernels: Sequence[Form], system: System) -> RandomEnvironmentChain:
    named = dict(zip(level_array(system.source).tolist(), map(process_of, kernels), strict=True))
    *later, first = transition_rows(system.source)
    chain = (
        RandomEnvironmentChain(named, transitions=later) if later else RandomEnvironmentChain(named, first)
    )
    if any(abs(p - q) > 1e-15 for p, q in zip(chain.probabilities, first, strict=True)):
        raise AnalysisError("the source's probabilities are not the invariant law of its matrix")
    return chain


def _if_confined(kernel: HybridForm, plan: Plan, escape: InvariantLawError) -> Estimate:
    """The limit where bounded noise keeps the error near its start, though far states never return."""
    if kernel.noise.is_bounded():
        with suppress(AccuracyError, InvariantLawError):
            return confined_limit(plan, kernel)
    raise escape


def _floats(numbers: Sequence[sp.Expr]) -> np.ndarray:
    with working_precision(BITS):
        return np.array([float(tight_ball(number, LEVEL, 0)) for number in numbers])


def _matrix(chain: LatticeForm) -> sparse.csr_array:
    index = {phase: k for k, phase in enumerate(chain.phases)}
    matrix = sparse.lil_array((len(index),) * 2)
    with working_precision(BITS):
        for phase, k in index.items():
            for (after, _), ball in chain.whole_row((phase, 0)).items():
                # A step that is possible stays so, even if its probability is below the range of floats.
                matrix[k, index[after]] = max(float(ball), 5e-324)
    return matrix.tocsr()
