"""From a form to the public class that wraps it, and to the kind of law that this class returns."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from markovdecon.markov.description.notation import CountableNotation, PhasedNotation, WrittenState
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.explicit import paths
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import Form
from markovdecon.markov.plans import StateFunction
from markovdecon.markov.processes.base import wrapped
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.hybrid_kernel import HybridKernel
from markovdecon.markov.processes.lattice_chains import CountableChain, PhasedChain
from markovdecon.markov.processes.laws import EvolvedLaw, evolved, mean_under
from markovdecon.markov.processes.random_map import RandomMap
from markovdecon.results.estimate import Estimate

Process = FiniteChain | CountableChain | PhasedChain | HybridKernel | RandomMap


def process_of(form: Form) -> Process:
    if isinstance(form, FiniteForm):
        return wrapped(FiniteChain, form)
    if isinstance(form.notation, TupleNotation):
        return wrapped(RandomMap, form)
    if isinstance(form.notation, CountableNotation):
        return wrapped(CountableChain, form)
    if isinstance(form.notation, PhasedNotation):
        return wrapped(PhasedChain, form)
    return wrapped(HybridKernel, form)


def push_along(law: WrittenState, kernels: Sequence[Form], word: np.ndarray) -> np.ndarray | EvolvedLaw:
    """The law after one step of ``kernels[i]`` for each i in ``word``."""
    if isinstance(kernels[0], FiniteForm):
        return paths.push_along(law, cast("Sequence[FiniteForm]", kernels), word)
    return evolved(law, cast("Sequence[DescribedForm]", kernels), word)


def mean(law: np.ndarray | EvolvedLaw, function: StateFunction) -> Estimate:
    """The mean of a checked function, under a law that a process returned."""
    return paths.mean(law, function) if isinstance(law, np.ndarray) else mean_under(law, function)
