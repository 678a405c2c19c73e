"""Laws that every Markov process obeys."""

import math
from numbers import Real
from unittest import SkipTest

import numpy as np
import sympy as sp
from hypothesis import strategies as st

from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.description.notation import WrittenState
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.methods import carry_out
from markovdecon.markov.monte_carlo import sampled
from markovdecon.markov.plans import NO_STEPS, HorizonMean
from markovdecon.markov.processes.base import Kernel, Law, MarkovProcess
from markovdecon.markov.processes.described import DescribedProcess, LevelProcess
from markovdecon.markov.processes.environment import RandomEnvironmentChain, form_of
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.results.estimate import Estimate, around
from markovdecon.testing import strategies
from markovdecon.testing.suite import DEVIATIONS, Suite, require

_TOLERANCE = 1e-8


def _probe(process: MarkovProcess) -> object:
    """A function between 0 and 1 that tells nearby states apart."""
    if isinstance(process, FiniteChain):
        return (np.arange(len(process)) * 0.618) % 1
    if not isinstance(process, DescribedProcess):
        return _probe_of_any_state
    form, (*others, last) = form_of(process), process.symbols
    assert isinstance(form, DescribedForm)
    centre = form.notation.written_levels.centre if isinstance(process, LevelProcess) else 0
    return 1 / (1 + (last - centre - sp.Rational(1, 3) + sp.Add(*others) / 2) ** 2)


def _probe_of_any_state(state: object) -> float:
    if isinstance(state, tuple | list | np.ndarray):
        return sum(_probe_of_any_state(part) / 2 ** (place + 1) for place, part in enumerate(state))
    if isinstance(state, Real):
        return (1 + math.sin(float(state) + 0.3)) / 2
    return sampled.checksum(state)


def _one(process: MarkovProcess) -> object:
    return np.ones(len(process)) if isinstance(process, FiniteChain) else sp.S.One


def _mean(law: Law | np.ndarray, function: object) -> Estimate:
    if isinstance(law, np.ndarray):
        return around(law.astype(float) @ np.asarray(function), 0)
    return law.expect(function)


def _ahead(process: MarkovProcess, function: object, steps: int, state: WrittenState) -> Estimate | float:
    found = process.apply(function, steps)
    if isinstance(process, FiniteChain):
        return float(found[list(process.labels).index(state)])
    if isinstance(found, sp.Expr) and isinstance(process, DescribedProcess):
        parts = state if isinstance(state, tuple) else [state]
        return float(found.subs(dict(zip(process.symbols, parts, strict=True))))
    return found(state)


def _spread(number: Estimate | float) -> float:
    return float(number.width) if isinstance(number, Estimate) else 0.0


def _agree(first: Estimate | float, second: Estimate | float, slack: float = _TOLERANCE) -> bool:
    """Whether two numbers are equal, as far as their error bars can tell."""
    return abs(float(first) - float(second)) <= slack + 0.75 * (_spread(first) + _spread(second))


def _states(process: MarkovProcess, seed: int) -> st.SearchStrategy[WrittenState]:
    if isinstance(process, FiniteChain | LevelProcess):
        return strategies.states(process)
    return st.sampled_from([tuple(x) if np.ndim(x) else x for x in process.sample(25, None, seed)[::8]])


class ProcessLaws(Suite):
    """Set ``process``. Laws about the invariant law are skipped where there is not exactly one.

    For a process that has ``sample`` alone the laws are statistical, and test that its paths are Markov.
    """

    process: object = None
    path_length = 100_000

    def _process(self) -> MarkovProcess:
        process = self._setting("process")
        is_whole = isinstance(process, MarkovProcess) and not isinstance(process, RandomEnvironmentChain)
        return process if is_whole else process_of(form_of(process))

    def _stationary(self, process: MarkovProcess) -> Law | np.ndarray:
        unsettled = InvariantLawError if isinstance(process, Kernel) else (InvariantLawError, AccuracyError)
        try:
            law: Law | np.ndarray = process.stationary()
            _mean(law, _probe(process))
        except unsettled as error:
            raise SkipTest(str(error)) from error
        return law

    def test_paths_follow_their_start_and_seed(self) -> None:
        process = self._process()

        def law(state: WrittenState) -> None:
            path, again = (process.sample(20, state, self.seed) for _ in range(2))
            require(len(path) == 20, f"a path of 20 states has {len(path)}")
            first, wanted = _probe_of_any_state(path[0]), _probe_of_any_state(_plain(state))
            require(_agree(first, wanted), f"a path from {state} begins at {path[0]}")
            require(all(map(np.array_equal, path, again)), "one seed gives two different paths")

        self._for_all(_states(process, self.seed), law, costly=True)

    def test_mass_is_one(self) -> None:
        process = self._process()
        everything = list(process.labels) if isinstance(process, FiniteChain) else sp.true

        def law(state: WrittenState) -> None:
            masses = _mean(process.push(state), _one(process)), process.probability(state, everything)
            require(
                all(_agree(mass, 1) for mass in masses),
                f"one step from {state} has the mass {tuple(map(float, masses))}",
            )

        self._for_all(_states(process, self.seed), law, costly=not isinstance(process, FiniteChain))

    def test_chapman_kolmogorov(self) -> None:
        process = self._process()
        function = _probe(process)

        def law(case: tuple[WrittenState, list[int]]) -> None:
            state, firsts = case
            for first in firsts:
                stepwise = _mean(process.push(process.push(state, first)), function)
                at_once = _ahead(process, function, first + 1, state)
                require(
                    _agree(stepwise, at_once),
                    f"from {state}, {first} + 1 steps give {stepwise} in turn and {at_once} at once",
                )

        # A memory that a sampler hides may take a few steps to show.
        firsts = st.sampled_from([[0], [1]] if isinstance(process, Kernel) else [[1, 4]])
        cases = st.tuples(_states(process, self.seed), firsts)
        self._for_all(cases, law, costly=not isinstance(process, FiniteChain))

    def test_invariance(self) -> None:
        process = self._process()
        law, function = self._stationary(process), _probe(process)
        before, after = _mean(law, function), _mean(process.push(law), function)
        require(_agree(_mean(law, _one(process)), 1), "the invariant law's mass is not 1")
        require(
            _agree(before, after), f"one step moves a mean under the invariant law from {before} to {after}"
        )

    def test_cesaro_limit(self) -> None:
        """Over n steps the mean is within O(1/n) of the limit, so 2·mean(2n) - mean(n) is nearly at it."""
        process = self._process()
        if not isinstance(process, Kernel):
            raise SkipTest("exact means over many steps need a matrix or formulas")
        function, form = _probe(process), form_of(process)
        limit = _mean(self._stationary(process), function)
        plan = form.as_origin(None), NO_STEPS, (form.as_function(function),)
        short, long = (carry_out(HorizonMean(*plan, horizon=n), [form]) for n in (5040, 10_080))
        slack = 1e-6 + abs(long.value - short.value) + 2 * long.width + short.width
        require(
            _agree(2 * long.value - short.value, limit, slack),
            f"the Cesàro means {short} and {long} do not approach {limit}",
        )

    def test_ergodic_limit(self) -> None:
        """Statistical: by the process's own asymptotic variance if it has one, and else by many paths."""
        process = self._process()
        function = _probe(process)
        limit, slack = _mean(self._stationary(process), function), 100 / self.path_length
        if isinstance(process, FiniteChain):
            function = dict(zip(process.labels, np.asarray(function), strict=True)).__getitem__
        values = sampled.observable(function, getattr(process, "symbols", ()))
        if isinstance(process, FiniteChain | DescribedProcess):
            path = process.sample(self.path_length, seed=self.seed)
            variance = max(float(process.asymptotic_variance(_probe(process))), 0)
            mean = around(values(path.tolist()).mean(), 0)
            slack += DEVIATIONS * math.sqrt(variance / len(path))
        else:
            length = max(self.path_length // 16, 100)
            paths = [process.sample(length, None, seed) for seed in sampled.seeds(32, self.seed)]
            mean = sampled.mean(sampled.Sample([path[length // 2 :] for path in paths]), values)
        require(_agree(mean, limit, slack), f"the mean along a path is {mean.value}, too far from {limit}")


def _plain(state: WrittenState) -> object:
    """A state with its sympy numbers as floats."""
    if isinstance(state, tuple):
        return tuple(map(_plain, state))
    return float(state) if isinstance(state, sp.Expr) and state.is_number else state
