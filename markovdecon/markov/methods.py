"""Which solver answers a question, for each kind of form.

This is the one place that knows all the kinds. A new family of solvers adds its case to each function here.
"""

from collections.abc import Sequence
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
from markovdecon.markov.description.notation import Notation, WrittenState
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.explicit import paths as finite_paths
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice import sampling as lattice_sampling
from markovdecon.markov.lattice import truncation
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.increments import LatticeIncrements
from markovdecon.markov.plans import Origin, Plan, StateFunction
from markovdecon.markov.spans import Block
from markovdecon.markov.stepping import paths as map_paths
from markovdecon.markov.stepping.form import MapForm
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.exact import Seed, generator
from markovdecon.symbolic.regions import Unsolved
from markovdecon.symbolic.unknowns import Unknown

Form = FiniteForm | DescribedForm


def normal_form(description: Description, notation: Notation) -> DescribedForm:
    """The description, checked, in the form that its solvers take."""
    reals = description.space.real
    if isinstance(notation, TupleNotation) or len(reals) > 1 or not all(real.is_bounded for real in reals):
        return MapForm(description, notation)
    if not reals:
        return LatticeForm(description, notation)
    try:
        kernel = HybridForm(description, notation)
    except Unsolved:
        # Conditions that have no closed form in general may have one at the given values.
        return (
            normal_form(description.substituted(), notation)
            if description.values
            else MapForm(description, notation)
        )
    if not kernel.parameters and not sp.Tuple(*kernel.formulas, kernel.noise.density).has(Unknown):
        validity.check_moves(kernel)
    return kernel


def as_written(kernel: DescribedForm) -> DescribedForm:
    """The same process, with its phases folded into the memory or the level as users write them."""
    description, notation = kernel.notation.folded(kernel.description)
    return kernel if notation == kernel.notation else type(kernel)(description, notation)


def carry_out(plan: Plan, kernels: Sequence[Form]) -> Estimate:
    """A plan's answer, where its steps are taken by kernels of one kind that share their states."""
    if isinstance(kernels[0], FiniteForm):
        return finite_paths.carry_out(plan, cast("Sequence[FiniteForm]", kernels))
    if isinstance(kernels[0], LatticeForm):
        return truncation.carry_out(plan, cast("Sequence[LatticeForm]", kernels))
    described = cast("Sequence[DescribedForm]", kernels)
    if any(isinstance(kernel, MapForm) for kernel in kernels):
        return map_means.carry_out(plan, described)
    try:
        return hybrid_answers.carry_out(plan, cast("Sequence[HybridForm]", kernels))
    except refinement.MayBeInfinite:
        raise
    except AccuracyError as failure:
        try:
            return map_means.carry_out(plan, described, on_grid=False)
        except AccuracyError as refusal:
            raise AccuracyError(f"{failure}. Simulation does no better: {refusal}") from failure
        except AnalysisError:
            raise failure from None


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
    for kernel in cast("Sequence[DescribedForm]", kernels):
        kernel.require_numbers()
    state, uniforms = first.notation.state(start), rng.random((len(word), 2))
    if isinstance(first, LatticeForm):
        path = lattice_sampling.sample_path(state, cast("Sequence[LatticeForm]", kernels), word, uniforms)
    else:
        path = map_paths.sample_path(state, cast("Sequence[DescribedForm]", kernels), word, uniforms)
    return first.notation.written_path(path)


def drift_bounds(kernel: DescribedForm) -> type[drift.Increments]:
    """The class that bounds ΔV on this kind of form, and proposes functions V."""
    if isinstance(kernel, MapForm):
        raise AnalysisError(
            "drifts are bounded only where there is at most one real coordinate, a bounded one"
        )
    return LatticeIncrements if isinstance(kernel, LatticeForm) else HybridIncrements


def increments_of(kernel: DescribedForm, function: sp.Expr) -> drift.Increments:
    return drift_bounds(kernel)(kernel, function)


def inward_drift(kernel: DescribedForm) -> drift.InwardDrift | None:
    return None if isinstance(kernel, MapForm) else drift.inward_drift(drift_bounds(kernel), kernel)


def escape(kernel: DescribedForm) -> drift.Escape | None:
    return None if isinstance(kernel, MapForm) else drift.escape(drift_bounds(kernel), kernel)


def core_levels(kernel: DescribedForm) -> Block | None:
    """Levels outside which the process is proved, or at least seen, to drift back."""
    if isinstance(kernel, HybridForm):
        return refinement.core_levels(kernel)
    inward = inward_drift(kernel)
    return inward and inward.core


def require_return(kernel: DescribedForm) -> None:
    """Refuse a process that is proved to escape or, if it has a real coordinate, is not seen to return."""
    kernel.require_numbers()
    if core_levels(kernel) is not None:
        return
    if found := escape(kernel):
        raise InvariantLawError(
            f"the process is not positive recurrent: {found.cause(kernel)}, so the mean time to return "
            "is infinite"
        )
    if isinstance(kernel, MapForm):
        map_means.require_one_law(kernel)
    elif isinstance(kernel, HybridForm):
        map_means.require_drift_back(kernel)
