"""Which method answers a question. The description alone chooses it, and a notation only spells states.

``normal_form`` puts a description in the form of the strongest method that takes it, and ``method_for`` gives
the method of some forms. Nothing else in ``markov`` asks which form it has.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import cast

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError, AnalysisError, InvariantLawError
from markovdecon.markov import drift
from markovdecon.markov.collocation.boxes import means as map_means
from markovdecon.markov.collocation.panels import answers as hybrid_answers
from markovdecon.markov.collocation.panels import refinement, validity
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.passage import on_boxes, on_panels
from markovdecon.markov.collocation.refinement import MayBeInfinite
from markovdecon.markov.description.arranging import arranged
from markovdecon.markov.description.integrating import without_noise
from markovdecon.markov.description.notation import Notation, StatePath, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import State
from markovdecon.markov.explicit import means as explored_means
from markovdecon.markov.explicit import passage as explored_passage
from markovdecon.markov.explicit import paths as finite_paths
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.explicit.guarding import exact_value
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice import passage as lattice_passage
from markovdecon.markov.lattice import sampling as lattice_sampling
from markovdecon.markov.lattice import truncation
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.lattice.invariant import InvariantMeans
from markovdecon.markov.lattice.tabulating import with_jumps_by_cases
from markovdecon.markov.lattice.validity import refuse_for_all_parameters, unproved_validity
from markovdecon.markov.lattice.windows import MOST_STATES
from markovdecon.markov.monte_carlo import passage as sampled_passage
from markovdecon.markov.passage import Passage
from markovdecon.markov.plans import NO_STEPS, Origin, Plan, StateFunction
from markovdecon.markov.spans import Block
from markovdecon.markov.stepping import paths as map_paths
from markovdecon.markov.stepping.form import MapForm, SampledForm
from markovdecon.markov.validity import require_valid, seems_undefined
from markovdecon.results.estimate import Estimate, around, as_probability
from markovdecon.symbolic.exact import Seed, generator, rational
from markovdecon.symbolic.regions import Unsolved
from markovdecon.symbolic.unknowns import Unknown

Form = FiniteForm | DescribedForm


def normal_form(description: Description, notation: Notation) -> DescribedForm:
    """The description, checked, in the form of the strongest method that takes it."""
    description = arranged(description)
    space = description.space
    notation = notation if space == notation.space else notation.on(space)
    if space.real and space.integer:
        description = with_jumps_by_cases(description, notation)
    if not description.keeps_noise:
        try:
            return _solved_form(description, notation)
        except Unsolved:
            # Conditions that have no closed form in general may have one at the given values.
            if description.values:
                return normal_form(description.substituted(), notation)
    is_sampled = space.free or any(move.drawn_symbols for move in description.moves)
    return (SampledForm if is_sampled else MapForm)(description, notation)


def _solved_form(description: Description, notation: Notation) -> DescribedForm:
    """A form in which the conditions on the noise are solved. Raises Unsolved if there is none."""
    space, moves = description.space, description.moves
    if not space.real:
        with suppress(Unsolved):
            if not space.free:
                return LatticeForm(without_noise(description), notation)
        return DiscreteForm(description, notation)
    has_one_memory = len(space.real) == 1 and space.real[0].is_bounded and not space.free
    if not has_one_memory or any(move.drawn_symbols for move in moves):
        raise Unsolved("panels take one bounded real coordinate, and one noise")
    kernel = HybridForm(description, notation)
    if not kernel.parameters and not sp.Tuple(*kernel.formulas, kernel.noise.density).has(Unknown):
        validity.check_moves(kernel)
    return kernel


def as_written(kernel: DescribedForm) -> DescribedForm:
    """The same process, with its phases folded into the memory or the level as users write them."""
    description, notation = kernel.notation.folded(kernel.description)
    return kernel if notation == kernel.notation else type(kernel)(description, notation)


class Method(ABC):
    """A way to answer questions about described kernels that share their states."""

    # The class that bounds ΔV and proposes functions V, if the method has one.
    increments: type[drift.Increments] | None = None

    @abstractmethod
    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate: ...

    @abstractmethod
    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate: ...

    @abstractmethod
    def require_one_law(self, kernel: DescribedForm) -> None:
        """Refuse a process for which no drift was found, unless paths show it to settle all the same."""

    def require_valid(self, kernel: DescribedForm) -> None:
        """Refuse a user's description that is seen not to be a Markov kernel."""
        require_valid(kernel)

    def invariant_means(self, kernel: DescribedForm, digits: int | None) -> Callable[[sp.Expr], Estimate]:
        """The means under the one invariant law, to so many digits if that is given."""
        if digits is not None:
            raise AnalysisError("digits can be chosen only for a chain with one level and few phases")
        return lambda function: self.carry_out(Plan({}, NO_STEPS, (function,), settled=0), [kernel])

    def core_levels(self, kernel: DescribedForm) -> Block | None:
        inward = inward_drift(kernel)
        return inward and inward.core

    def sample_path(
        self, start: State, kernels: Sequence[DescribedForm], word: np.ndarray, uniforms: np.ndarray
    ) -> StatePath:
        return map_paths.sample_path(start, kernels, word, uniforms)


class _Lattice(Method):
    """Phases and a level: truncation, with a drift inequality for the tails."""

    increments = LatticeIncrements

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        return truncation.carry_out(plan, cast("Sequence[LatticeForm]", kernels))

    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate:
        return lattice_passage.first_passage(cast("LatticeForm", kernel), question)

    def require_one_law(self, kernel: DescribedForm) -> None:
        """Each mean is refused by itself, unless its tails are vouched for."""

    def require_valid(self, kernel: DescribedForm) -> None:
        if kernel.description.noise:
            # Its probabilities must add up to 1, where a table of jumps may leave some over.
            super().require_valid(kernel)
        chain = cast("LatticeForm", kernel)
        (refuse_for_all_parameters if chain.parameters else unproved_validity)(chain)

    def invariant_means(self, kernel: DescribedForm, digits: int | None) -> Callable[[sp.Expr], Estimate]:
        means = InvariantMeans(cast("LatticeForm", kernel), digits)
        # This refuses a chain that has several closed classes.
        means.of(sp.S.Zero)
        return means.of

    def sample_path(
        self, start: State, kernels: Sequence[DescribedForm], word: np.ndarray, uniforms: np.ndarray
    ) -> StatePath:
        return lattice_sampling.sample_path(start, cast("Sequence[LatticeForm]", kernels), word, uniforms)


class _Exploration(Method):
    """Any discrete states: those that matter are explored into a sparse matrix."""

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        return explored_means.carry_out(plan, kernels)

    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate:
        return explored_passage.first_passage(kernel, question)

    def require_one_law(self, kernel: DescribedForm) -> None:
        explored_means.require_one_law(kernel)


class _LongLattice(_Lattice):
    """More levels, between two ends, than a window can hold. A question that needs them all is explored."""

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        if math.isinf(plan.steps):
            return explored_means.carry_out(plan, kernels)
        return super().carry_out(plan, kernels)

    def invariant_means(self, kernel: DescribedForm, digits: int | None) -> Callable[[sp.Expr], Estimate]:
        explored_means.require_one_law(kernel)
        return Method.invariant_means(self, kernel, digits)

    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate:
        with suppress(AccuracyError):
            return super().first_passage(kernel, question)
        return explored_passage.first_passage(kernel, question)


class _Simulation(Method):
    """Any description."""

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        return map_means.carry_out(plan, kernels, on_grid=False)

    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate:
        return sampled_passage.first_passage(kernel, question)

    def require_one_law(self, kernel: DescribedForm) -> None:
        map_means.require_one_law(kernel)


class _Boxes(_Simulation):
    """Real coordinates and one noise: collocation on boxes, or simulation where that is narrower."""

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        return map_means.carry_out(plan, kernels)

    def first_passage(self, kernel: DescribedForm, question: Passage) -> Estimate:
        try:
            return self._passage_on_grid(kernel, question)
        except AccuracyError as failure:
            if question.is_time and isinstance(failure, MayBeInfinite):
                raise
        return super().first_passage(kernel, question)

    def _passage_on_grid(self, kernel: DescribedForm, question: Passage) -> Estimate:
        return on_boxes.passage(kernel, question)


class _Panels(_Boxes):
    """One bounded real coordinate, with solved conditions on the noise: collocation on panels."""

    increments = HybridIncrements

    def carry_out(self, plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
        if any(map(seems_undefined, kernels)):
            # A solved condition has a truth even where it has no value. Boxes refuse such a step.
            return super().carry_out(plan, kernels)
        try:
            return hybrid_answers.carry_out(plan, cast("Sequence[HybridForm]", kernels))
        except MayBeInfinite:
            raise
        except AccuracyError as failure:
            try:
                return super().carry_out(plan, kernels)
            except AccuracyError as refusal:
                raise AccuracyError(f"{failure}. Simulation does no better: {refusal}") from failure
            except AnalysisError:
                raise failure from None

    def _passage_on_grid(self, kernel: DescribedForm, question: Passage) -> Estimate:
        if seems_undefined(kernel):
            return super()._passage_on_grid(kernel, question)
        return on_panels.passage(cast("HybridForm", kernel), question)

    def require_one_law(self, kernel: DescribedForm) -> None:
        map_means.require_drift_back(kernel)

    def core_levels(self, kernel: DescribedForm) -> Block | None:
        return refinement.core_levels(cast("HybridForm", kernel))


# Each takes what those before it do, of the forms that can share a state space.
_METHODS: dict[type[DescribedForm], Method] = {
    LatticeForm: _Lattice(),
    DiscreteForm: _Exploration(),
    HybridForm: _Panels(),
    MapForm: _Boxes(),
    SampledForm: _Simulation(),
}


def method_for(*kernels: DescribedForm) -> Method:
    """The strongest method that takes all the kernels."""
    form = max(map(type, kernels), key=list(_METHODS).index)
    is_long = (
        form is LatticeForm and MOST_STATES < math.prod(x.size for x in kernels[0].space.discrete) < math.inf
    )
    return _LongLattice() if is_long else _METHODS[form]


def carry_out(plan: Plan, kernels: Sequence[Form]) -> Estimate:
    """A plan's answer, where its steps are taken by kernels that share their states."""
    if isinstance(kernels[0], FiniteForm):
        return finite_paths.carry_out(plan, cast("Sequence[FiniteForm]", kernels))
    described = cast("Sequence[DescribedForm]", kernels)
    return method_for(*described).carry_out(plan, described)


def first_passage(kernel: DescribedForm, question: Passage) -> Estimate:
    """The answer, from any start."""
    point = kernel.space.point(question.start)
    exact = {symbol: rational(x) if isinstance(x, float) else sp.S(x) for symbol, x in point.items()}
    if exact_value(question.target, exact):
        return around(0 if question.is_time else 1, 0, "enclosure")
    if question.within == 0 or exact_value(question.avoiding, exact):
        return around(0, 0, "enclosure")
    estimate = method_for(kernel).first_passage(kernel, question)
    return estimate if question.is_time else as_probability(estimate)


def step_costs(
    kernels: Sequence[DescribedForm], origin: Origin, word: np.ndarray, functions: Sequence[StateFunction]
) -> np.ndarray:
    """The mean of ``functions[i]`` at each step of kernel i, for kernels that no plan's grid resolves."""
    return map_means.step_costs(
        [kernel.description for kernel in kernels], map_means.as_costs(functions), origin, word
    )


def sample_along(start: WrittenState, kernels: Sequence[Form], word: np.ndarray, seed: Seed) -> np.ndarray:
    """A path with one step of ``kernels[i]`` for each i in ``word``, as users write it."""
    first, rng = kernels[0], generator(seed)
    if isinstance(first, FiniteForm):
        return finite_paths.sample_along(start, cast("Sequence[FiniteForm]", kernels), word, rng)
    described = cast("Sequence[DescribedForm]", kernels)
    for kernel in described:
        kernel.require_numbers()
    state, uniforms = first.notation.state(start), rng.random((len(word), 2))
    return first.notation.written_path(method_for(*described).sample_path(state, described, word, uniforms))


def drift_bounds(kernel: DescribedForm) -> type[drift.Increments]:
    """The class that bounds ΔV on this kind of form, and proposes functions V."""
    if (increments := method_for(kernel).increments) is None:
        raise AnalysisError(
            "drifts are bounded only along one level, with at most one real coordinate, a bounded one"
        )
    return increments


def increments_of(kernel: DescribedForm, function: sp.Expr) -> drift.Increments:
    return drift_bounds(kernel)(kernel, function)


def inward_drift(kernel: DescribedForm) -> drift.InwardDrift | None:
    increments = method_for(kernel).increments
    return drift.inward_drift(increments, kernel) if increments else None


def escape(kernel: DescribedForm) -> drift.Escape | None:
    increments = method_for(kernel).increments
    return drift.escape(increments, kernel) if increments else None


def core_levels(kernel: DescribedForm) -> Block | None:
    """Levels outside which the process is proved, or at least seen, to drift back."""
    return method_for(kernel).core_levels(kernel)


def require_return(kernel: DescribedForm) -> None:
    """Refuse a process that is proved to escape, or is not seen to return."""
    kernel.require_numbers()
    if core_levels(kernel) is not None:
        return
    if found := escape(kernel):
        raise InvariantLawError(
            f"the process is not positive recurrent: {found.cause(kernel)}, so the mean time to return "
            "is infinite"
        )
    method_for(kernel).require_one_law(kernel)
