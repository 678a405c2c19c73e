"""Hypothesis strategies for processes whose properties are known from theory, with the traps of each kind.

The truths come from matrix powers, mean drifts and textbook criteria, and never from a checker.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations

import numpy as np
import sympy as sp
from hypothesis import strategies as st
from scipy import stats
from sympy.stats import Poisson

from markovdecon.checks.parameter_boxes import Over
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.processes.finite_chain import FiniteChain
from markovdecon.markov.processes.hybrid_kernel import HybridKernel, Move
from markovdecon.markov.processes.lattice_chains import CountableChain, PhasedChain
from markovdecon.markov.processes.random_map import RandomMap

_D, (_A, _X) = sp.Symbol("d", integer=True), sp.symbols("a x", real=True)
_HALF = sp.S.Half
# The ways in which a user may write a fraction.
_SPELLINGS: dict[str, Callable[[Fraction], object]] = {
    "exact": sp.Rational,
    "float": float,
    "difference": lambda p: 1 - float(1 - p),
    "product": lambda p: float(p * 10) * 0.1,
    "single": lambda p: np.float32(1) - np.float32(1 - p),
}


@dataclass(frozen=True)
class KnownProcess:
    """A ``process``, and what is true of it for all values in ``over``.

    ``truths["ergodic"]`` is the right answer to ``check_ergodic``, and so on; a claim that is not known is
    left out. Where floats were used, the truths are about the fractions that they stand for.
    """

    process: MarkovProcess
    truths: Mapping[str, bool]
    recipe: str
    over: Over = None

    def __repr__(self) -> str:
        return f"KnownProcess({self.recipe})"


def _when(condition: sp.Basic, yes: object, no: object = 0) -> sp.Expr:
    return sp.Piecewise((yes, condition), (no, True))


def _twentieths(least: int, most: int) -> st.SearchStrategy[Fraction]:
    return st.integers(least, most).map(lambda k: Fraction(k, 20))


def _by_drift(outward: float | Fraction, is_aperiodic: bool) -> dict[str, bool]:
    """An irreducible walk with bounded jumps, by the mean jump away from 0 on its worse side."""
    truths = dict.fromkeys(("drift", "positive_recurrent", "ergodic"), bool(outward < 0))
    truths |= {"recurrent": bool(outward <= 0), "transient": bool(outward > 0)}
    truths |= {"geometric": bool(outward < 0)} if is_aperiodic else {}
    return truths | {"irreducible": True, "aperiodic": is_aperiodic}


@st.composite
def known_finite_chains(draw: st.DrawFn, max_states: int = 5) -> KnownProcess:
    """Finite chains with classes, periods and balanced cycles, in Fractions, floats or single precision."""
    size = draw(st.integers(1, max_states))
    entries = st.lists(st.sampled_from([0, 0, 1, 2, 7]), min_size=size**2, max_size=size**2)
    weights = np.reshape(draw(entries), (size, size))
    weights = weights + weights.T if draw(st.booleans()) else weights
    weights = weights - np.diag(weights.diagonal()) if draw(st.booleans()) else weights
    for state in np.flatnonzero(~weights.any(axis=1)):
        weights[state, (state + 1) % size] = 1
    exact = np.array([[Fraction(int(weight), int(row.sum())) for weight in row] for row in weights])
    spelling = draw(st.sampled_from(["exact", "float", "single", "remainder"]))
    matrix = exact if spelling == "exact" else exact.astype(np.float32 if spelling == "single" else float)
    if spelling == "remainder":
        # Each state's probability of staying is what the others leave, and so may be a rounded 0.
        np.fill_diagonal(matrix, 0)
        np.fill_diagonal(matrix, np.maximum(1 - matrix.sum(axis=1), 0))
    return KnownProcess(FiniteChain(matrix), _finite_truths(exact), f"weights {weights.tolist()}, {spelling}")


def _finite_truths(matrix: np.ndarray) -> dict[str, bool]:
    size, steps = len(matrix), (matrix > 0).astype(int)
    powers = [np.eye(size, dtype=int)]
    for _ in range(size**2 + 1):
        powers.append(np.minimum(powers[-1] @ steps, 1))
    reaches = np.any(powers, axis=0)
    recurrent = [x for x in range(size) if (reaches[x] <= reaches[:, x]).all()]

    def chance(cycle: tuple[int, ...]) -> Fraction | int:
        return math.prod(matrix[x, y] for x, y in zip(cycle, (*cycle[1:], cycle[0]), strict=True))

    cycles = (cycle for length in range(3, size + 1) for cycle in permutations(recurrent, length))
    is_aperiodic = all(powers[-1][x, x] and powers[-2][x, x] for x in recurrent)
    truths = {
        "irreducible": bool(reaches.all()),
        "positive_recurrent": bool(reaches.all()),
        "ergodic": bool(reaches.all(axis=0).any()),
        "aperiodic": is_aperiodic,
        "minorisation": bool(steps.diagonal().any()),
        "reversible": all(chance(cycle) == chance(cycle[::-1]) for cycle in cycles),
    }
    return truths | (
        {"recurrent": True, "transient": False, "geometric": is_aperiodic} if reaches.all() else {}
    )


@st.composite
def known_queues(draw: st.DrawFn) -> KnownProcess:
    """Birth–death chains on ℕ that change their rates, or are cut, at a level that may be very far."""
    near, far, down = (draw(_twentieths(1, 10)) for _ in range(3))
    far = draw(st.sampled_from([far, down]))
    switch, cut = (
        draw(st.sampled_from([0, 3, 1000, 10**9])),
        draw(st.sampled_from([None, None, None, 7, 10**6])),
    )
    ups, downs = (draw(st.sampled_from(list(_SPELLINGS))) for _ in range(2))
    up = _when(switch < _D, _SPELLINGS[ups](far), _SPELLINGS[ups](near))
    up = up if cut is None else _when(sp.Eq(_D, cut), 0, up)
    chain = CountableChain(_D, {1: up, -1: _when(_D > 0, _SPELLINGS[downs](down))}, lower=0)
    truths = _by_drift(far - down, True) | {"reversible": far < down, "minorisation": True}
    if cut is not None:
        # All paths end below the cut, unless they can escape above it.
        truths = {
            "irreducible": False,
            "positive_recurrent": False,
            "ergodic": far <= down,
            "drift": far < down,
        }
    return KnownProcess(
        chain, truths, f"up {near} to {switch} then {far} ({ups}), down {down} ({downs}), cut {cut}"
    )


@st.composite
def known_critical_walks(draw: st.DrawFn) -> KnownProcess:
    """Lamperti's walks on ℕ, whose drift -c/d fades: the cases change at c = ±1/2."""
    pull, lazy = sp.Rational(draw(st.integers(-6, 6)), 4), draw(st.sampled_from([1, _HALF]))
    tilt = pull / (2 * (_D + 4))
    chain = CountableChain(_D, {1: lazy * (_HALF - tilt), -1: _when(_D > 0, lazy * (_HALF + tilt))}, lower=0)
    truths = dict.fromkeys(("drift", "positive_recurrent", "ergodic", "reversible"), bool(pull > _HALF))
    truths |= {"recurrent": bool(pull >= -_HALF), "transient": bool(pull < -_HALF), "geometric": False}
    truths |= dict.fromkeys(("irreducible", "aperiodic"), True)
    return KnownProcess(chain, truths, f"drift -({pull})/d, moving with probability {lazy}")


@st.composite
def known_walks(draw: st.DrawFn) -> KnownProcess:
    """Random walks on ℤ with two jumps, which may leave residue classes apart or have a period."""
    rise, fall, up = draw(st.integers(1, 4)), draw(st.integers(1, 4)), draw(_twentieths(1, 19))
    up = draw(st.sampled_from([up, Fraction(fall, rise + fall)]))
    moving, spelling = (
        draw(st.sampled_from([Fraction(1), Fraction(1), Fraction(1, 2)])),
        draw(st.sampled_from(list(_SPELLINGS))),
    )
    chain = CountableChain(_D, {rise: _SPELLINGS[spelling](moving * up), -fall: float(moving * (1 - up))})
    drift = up * rise - (1 - up) * fall
    truths = _by_drift(max(drift, -drift), moving < 1) | {"minorisation": moving < 1}
    if math.gcd(rise, fall) > 1:
        truths = {
            "irreducible": False,
            "positive_recurrent": False,
            "ergodic": False,
            "aperiodic": moving < 1,
        }
    return KnownProcess(chain, truths, f"+{rise} with {up} ({spelling}), else -{fall}; moving with {moving}")


@st.composite
def known_modulated_queues(draw: st.DrawFn) -> KnownProcess:
    """Queues whose arrival rate switches between two values. One may be above the service rate."""
    rates, flips = ([draw(_twentieths(1, most)) for _ in range(2)] for most in (8, 4))
    down = draw(_twentieths(1, 8))
    jumps = {}
    for phase in (0, 1):
        jumps[phase, phase, 1], jumps[phase, 1 - phase, 0] = rates[phase], flips[phase]
        jumps[phase, phase, -1] = _when(_D > 0, down)
    mean = (rates[0] * flips[1] + rates[1] * flips[0]) / sum(flips)
    truths = _by_drift(mean - down, True) | {"reversible": rates[0] == rates[1] < down}
    recipe = f"arrivals {rates[0]} and {rates[1]}, switching {flips[0]} and {flips[1]}, service {down}"
    return KnownProcess(PhasedChain(_A, _D, jumps, lower=0), truths, recipe)


@st.composite
def known_hybrid_kernels(draw: st.DrawFn) -> KnownProcess:
    """Queues whose arrival rate depends on a memory in [0, 1]: smoothly, by a step, or on a sliver."""
    low, high, down = (sp.Rational(draw(_twentieths(1, 9))) for _ in range(3))
    sliver, third = sp.Rational(1, 10**9), sp.Rational(1, 3)
    # Each shape comes with its mean under the uniform law.
    shapes = [(_A, _HALF), (_A**2, third), (_when(third > _A, 1), third)]
    shape, mean = draw(st.sampled_from([*shapes, (_when((third < _A) & (third + sliver > _A), 1), sliver)]))
    # Each memory has the uniform invariant law; the second has no density, and the last is never forgotten.
    memory = draw(st.sampled_from([_X, _X, (_A + _when(_X > _HALF, 1)) / 2, 1 - _X, _A]))
    up, falling = low + (high - low) * shape, _when(_D > 0, down)
    moves = [Move(up, 1, memory), Move(falling, -1, memory), Move(1 - up - falling, 0, memory)]
    truths = _by_drift(low + (high - low) * mean - down, True)
    if memory == _A:
        truths = {"irreducible": False, "positive_recurrent": False, "ergodic": False}
        truths["drift"] = bool(max(low, high) < down)
    elif memory.has(_A):
        truths = {"irreducible": False, "positive_recurrent": False, "drift": truths["drift"]}
    truths["feller"] = low == high or not shape.has(sp.Piecewise)
    kernel = HybridKernel(_A, _D, moves, Noise.uniform(_X), lower=0)
    return KnownProcess(kernel, truths, f"up {up}, down {down}, memory {memory}")


@st.composite
def known_threshold_walks(draw: st.DrawFn) -> KnownProcess:
    """Walks on ℕ that step up when a power of the noise passes a threshold. The power is set by ``subs``."""
    power, cut, n = draw(st.integers(1, 4)), draw(_twentieths(1, 20)), sp.Symbol("n", positive=True)
    laplace = Noise(_X, sp.exp(-abs(_X)) / 2)
    noise, law = draw(st.sampled_from([(Noise.normal(_X), stats.norm), (laplace, stats.laplace)]))
    jump = _when(_X**n > cut, 1, _when(_D > 0, -1))
    kernel = HybridKernel(_A, _D, [Move(1, jump, _HALF)], noise, lower=0).subs({n: power})
    up = law.sf(float(cut) ** (1 / power)) * (1 if power % 2 else 2)
    truths = {"drift": up < 0.5, "ergodic": up < 0.5, "irreducible": False, "feller": True}
    return KnownProcess(kernel, truths, f"up when x**{power} > {cut}, in {law.name} noise")


@st.composite
def known_autoregressions(draw: st.DrawFn) -> KnownProcess:
    """a ← ρ·a + noise on ℝ, on each side of |ρ| = 1, with Gaussian or bounded noise."""
    rho = sp.Rational(draw(st.sampled_from([-22, -20, -19, -10, 0, 10, 19, 20, 21, 40])), 20)
    truths = _by_drift(abs(rho) - 1, True) | {"feller": True}
    if draw(st.booleans()):
        return KnownProcess(RandomMap({_A: rho * _A + _X}, Noise.normal(_X)), truths, f"ρ = {rho}, Gaussian")
    # Bounded noise leaves far states out of reach, or the near ones.
    truths = {"ergodic": truths["ergodic"], "drift": truths["drift"], "feller": True}
    truths |= {} if abs(rho) == 1 else {"irreducible": False}
    process = RandomMap({_A: rho * _A + _X - _HALF}, Noise.uniform(_X))
    return KnownProcess(process, truths, f"ρ = {rho}, uniform")


@st.composite
def known_ranges(draw: st.DrawFn) -> KnownProcess:
    """Queues with a range of arrival rates, which may reach the service rate or vanish inside."""
    p, down = sp.Symbol("p", real=True), draw(_twentieths(2, 10))
    lower, upper = sorted(draw(_twentieths(0, 10)) for _ in range(2))
    shape, zero = draw(st.sampled_from([(p, 0), (p, 0), (3 * (p - sp.Rational(1, 3)) ** 2, Fraction(1, 3))]))
    most, vanishes = max(shape.subs(p, lower), shape.subs(p, upper)), bool(lower <= sp.S(zero) <= upper)
    falling = _when(_D > 0, down)
    moves = [Move(shape, 1, _X), Move(falling, -1, _X), Move(1 - shape - falling, 0, _X)]
    process = (
        HybridKernel(_A, _D, moves, Noise.uniform(_X), lower=0)
        if draw(st.booleans())
        else CountableChain(_D, {1: shape, -1: falling}, lower=0)
    )
    truths = {"irreducible": not vanishes, "drift": bool(most < down), "ergodic": bool(most < down)}
    truths |= {"positive_recurrent": truths["drift"] and not vanishes, "aperiodic": True}
    truths |= {} if vanishes else {"recurrent": bool(most <= down), "geometric": bool(most < down)}
    recipe = f"{type(process).__name__}: up {shape} for p from {lower} to {upper}, down {down}"
    return KnownProcess(process, truths, recipe, {"p": (lower, upper)})


@st.composite
def known_unbounded_jumps(draw: st.DrawFn) -> KnownProcess:
    """Queues with Poisson arrivals, and chains that fall back to 0 with a probability c/dˢ."""
    if draw(st.booleans()):
        load = sp.Rational(draw(_twentieths(16, 24)))
        chain = CountableChain(_D, {Poisson("arrivals", load) - sp.Min(_D, 1): 1}, lower=0)
        return KnownProcess(chain, _by_drift(load - 1, True) | {"reversible": False}, f"M/D/1 at load {load}")
    size, power = sp.Rational(draw(st.integers(1, 4)), 2), draw(st.integers(1, 2))
    reset = size / (_D + 3) ** power
    truths = dict.fromkeys(("drift", "positive_recurrent", "ergodic"), bool(power == 1 and size > 1))
    truths |= {"recurrent": power == 1, "transient": power > 1, "geometric": False, "irreducible": True}
    return KnownProcess(CountableChain(_D, {1: 1 - reset, -_D: reset}, lower=0), truths, f"resets at {reset}")


def known_processes() -> st.SearchStrategy[KnownProcess]:
    """Processes of all the kinds above, each with what is true of it."""
    return st.one_of(
        known_finite_chains(),
        known_queues(),
        known_critical_walks(),
        known_walks(),
        known_modulated_queues(),
        known_hybrid_kernels(),
        known_threshold_walks(),
        known_autoregressions(),
        known_ranges(),
        known_unbounded_jumps(),
    )
