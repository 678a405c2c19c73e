"""One process, one answer: small chains, written awkwardly in every class, against their matrices.

The truths come from networkx and from linear algebra in fractions. With -s, the counts are printed.
"""

import math
import random
from collections import Counter
from dataclasses import dataclass

import networkx as nx
import pytest
import sympy as sp
from hypothesis import settings
from sympy import stats

import markovdecon as md
from markovdecon.markov.description import arranging

IS_DEEP = settings().max_examples > 100
D, M = sp.symbols("d m", integer=True)
A, E = sp.symbols("a e", real=True)
HALF = sp.S.Half


def when(condition):
    return sp.Piecewise((1, condition), (0, True))


# Each is 1 where the whole number n is 0, and 0 at any other within ±6.
SELECTORS = [
    lambda n: when(sp.Eq(n, 0)),
    lambda n: sp.KroneckerDelta(n, 0),
    lambda n: 1 - sp.Min(1, abs(n)),
    lambda n: sp.Max(0, 1 - n**2),
    lambda n: sp.Heaviside(n + HALF) * sp.Heaviside(HALF - n),
    lambda n: 1 - sp.sign(n) ** 2,
    lambda n: sp.floor(1 / (1 + n**2)),
    lambda n: 1 - sp.ceiling(abs(n) / 49),
    lambda n: when(sp.Eq(sp.Mod(n, 7), 0)),
    lambda n: when(sp.Eq(sp.floor(49 * n * sp.Rational(1, 49) + HALF), 0)),
    lambda n: when(n / 10 + sp.Rational(3, 10) <= sp.Rational(3, 10)) * when(n >= 0),
    lambda n: when(sp.Rational(9, 10) ** (n**2) >= 1),
    lambda n: when(sp.sqrt(n**2 + 4) <= 2),
    lambda n: (1 + (-1) ** n) / 2 * when(abs(n) < 2),
    lambda n: when(sp.exp(n) < 2) * when(sp.exp(n) >= 1),
]


@dataclass
class Case:
    """A matrix, whose states stand for the whole numbers from ``first`` on."""

    matrix: sp.Matrix
    first: int
    rng: random.Random

    @property
    def states(self):
        return range(self.matrix.rows)

    @property
    def steps(self):
        return [(x, y, self.matrix[x, y]) for x in self.states for y in self.states if self.matrix[x, y]]

    def at(self, n):
        return self.rng.choice(SELECTORS)(n)


def drawn_case(rng):
    size = rng.choice([2, 4, 4, 6])
    weights = [[rng.choice([0, 0, 0, 1, 2, 7]) for _ in range(size)] for _ in range(size)]
    if rng.random() < 0.25:
        weights = [[weights[x][y] + weights[y][x] for y in range(size)] for x in range(size)]
    if rng.random() < 0.25:
        weights = [[weights[x][y] * ((x + y) % 2) for y in range(size)] for x in range(size)]
    for x, row in enumerate(weights):
        row[(x + 1) % size] += not any(row)
    return Case(
        sp.Matrix([[sp.Rational(w, sum(row)) for w in row] for row in weights]), rng.choice([0, -2, 3]), rng
    )


# Each spelling gives a process, the number of a state as a formula, and a function that writes a state.
def as_table_of_jumps(case):
    jumps = Counter()
    for x, y, p in case.steps:
        jumps[y - x] += p * case.at(D - case.first - x)
    last = case.first + case.states[-1]
    return md.CountableChain(D, jumps, case.first, last), D - case.first, lambda x: x + case.first


def as_phases(case):
    jumps = Counter()
    for x, y, p in case.steps:
        jumps[x % 2, y % 2, y // 2 - x // 2] += p * case.at(D - x // 2)
    return md.PhasedChain(M, D, jumps, 0, case.states[-1] // 2), M + 2 * D, lambda x: (x % 2, x // 2)


def as_moves(case):
    moves = [(p * case.at(D - case.first - x), {D: sp.Integer(case.first + y)}) for x, y, p in case.steps]
    ranges = {D: (case.first, case.first + case.states[-1])}
    return md.RandomMap(moves, ranges=ranges), D - case.first, lambda x: x + case.first


def by_inversion(case, uniform, number):
    def drawn(x):
        sums = [sum(case.matrix[x, : y + 1]) for y in case.states]
        return sp.Piecewise(*((y, uniform < sums[y]) for y in case.states[:-1]), (case.states[-1], True))

    return sp.Piecewise(
        *((drawn(x), sp.Eq(number, x)) for x in case.states[:-1]), (drawn(case.states[-1]), True)
    )


def as_map_of_a_noise(case):
    ranges = {D: (0, case.states[-1])}
    return md.RandomMap({D: by_inversion(case, E, D)}, md.Noise.uniform(E), ranges=ranges), D, lambda x: x


def as_map_of_a_variable(case):
    moves = {D: by_inversion(case, stats.Uniform("u", 0, 1), D)}
    return md.RandomMap(moves, ranges={D: range(case.matrix.rows)}), D, lambda x: x


def as_thirds(case):
    thirds = [sp.Rational(x, 3) for x in case.states]
    moves = [(p * case.at(3 * A - x), {A: thirds[y]}) for x, y, p in case.steps]
    return md.RandomMap(moves, ranges={A: set(thirds)}), 3 * A, lambda x: thirds[x]


def as_two_wholes(case):
    moves = [(p * case.at(M + 2 * D - x), {M: sp.S(y % 2), D: sp.S(y // 2)}) for x, y, p in case.steps]
    ranges = {M: (0, 1), D: range(case.matrix.rows // 2)}
    return md.RandomMap(moves, ranges=ranges), M + 2 * D, lambda x: (x % 2, x // 2)


def explored(spelling):
    """The same, with no phase listed: the method for chains of many coordinates takes it."""

    def spelled(case):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(arranging, "MOST_LISTED", 0)
            return spelling(case)

    return spelled


ENCLOSED = [
    as_table_of_jumps,
    as_phases,
    as_moves,
    as_map_of_a_noise,
    as_map_of_a_variable,
    as_thirds,
    as_two_wholes,
]
SPELLINGS = {spelling.__name__: spelling for spelling in ENCLOSED}
SPELLINGS |= {f"{x.__name__}_explored": explored(x) for x in (as_map_of_a_noise, as_thirds, as_two_wholes)}


def true_verdicts(case):
    graph = nx.DiGraph([(x, y) for x, y, _ in case.steps])
    closed = list(nx.attracting_components(graph))
    is_irreducible = nx.is_strongly_connected(graph)
    truths = {
        "irreducible": is_irreducible,
        "positive_recurrent": is_irreducible,
        "recurrent": is_irreducible,
    }
    truths |= {"ergodic": len(closed) == 1, "transient": False, "drift": True, "feller": True}
    truths["geometric"] = len(closed) == 1 and nx.is_aperiodic(graph.subgraph(closed[0]))
    if is_irreducible:
        flows = sp.diag(*invariant_law(case)) * case.matrix
        truths |= {"aperiodic": nx.is_aperiodic(graph), "reversible": flows == flows.T}
    return truths


def invariant_law(case):
    law, *others = (case.matrix.T - sp.eye(case.matrix.rows)).nullspace()
    return None if others else law / sum(law)


def stopped_matrix(case, ends):
    return sp.Matrix(
        [sp.eye(case.matrix.rows)[x, :] if x in ends else case.matrix[x, :] for x in case.states]
    )


def first_passage(case, start, target, avoided):
    """The chance of the target before the avoided state, and the mean time where that is 1."""
    matrix = stopped_matrix(case, {target, avoided})
    graph = nx.DiGraph([(x, y) for x in case.states for y in case.states if matrix[x, y]])
    hopeful = sorted(nx.ancestors(graph, target))
    if start not in hopeful:
        return (1, 0) if start == target else (0, math.inf)
    visits = (sp.eye(len(hopeful)) - matrix.extract(hopeful, hopeful)).inv()[hopeful.index(start), :]
    chance = visits.dot(matrix.extract(hopeful, [target]))
    return chance, sum(visits) if chance == 1 else math.inf


def require_value(estimate, truth, basis):
    assert estimate.lower <= truth <= estimate.upper, (estimate, truth)
    assert estimate.width <= 1e-9 * abs(truth) + 1e-15 and estimate.basis in basis, estimate


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_agrees_with_the_matrix(name, hunt_seed):
    counts, basis = Counter(), ["enclosure"] + ["numerical"] * name.endswith("explored")
    for number in range(25 if IS_DEEP else 1):
        case = drawn_case(random.Random(f"{hunt_seed} {number if IS_DEEP else name}"))
        print(name, number, case.matrix.tolist())
        process, place, state = SPELLINGS[name](case)
        for claim, truth in true_verdicts(case).items():
            verdict = getattr(md, f"check_{claim}")(process)
            assert verdict.status == ("proved" if truth else "refuted"), (claim, truth, verdict)
            counts["verdicts"] += 1

        if (law := invariant_law(case)) is None:
            with pytest.raises(md.InvariantLawError):
                process.stationary()
        else:
            require_value(process.stationary().expect(place**2), law.dot([x**2 for x in case.states]), basis)
        start, target, avoided = (case.rng.choice(case.states) for _ in range(3))
        wanted, others = [state(target)], [state(avoided)]
        later = process.push(state(start), 3).probability(wanted)
        require_value(later, (case.matrix**3)[start, target], ["numerical"])
        chance, time = first_passage(case, start, target, None)
        require_value(process.hitting_probability(wanted)(state(start)), chance, basis)
        require_value(process.hitting_time(wanted)(state(start)), time, basis)
        first = process.hitting_probability(wanted, avoiding=others)(state(start))
        require_value(first, first_passage(case, start, target, avoided)[0], basis)
        soon = process.hitting_probability(wanted, within=3, avoiding=others)(state(start))
        require_value(
            soon, (stopped_matrix(case, {target, avoided}) ** 3)[start, target], ["numerical", "enclosure"]
        )
        counts.update(chains=1, values=6)
    print(name, dict(counts))


def test_a_finite_chain_hits_in_time_and_avoids_states(hunt_seed):
    rng = random.Random(hunt_seed)
    for case in (drawn_case(rng) for _ in range(200 if IS_DEEP else 10)):
        chain, (target, avoided) = md.FiniteChain(case.matrix), rng.choices(case.states, k=2)
        first = [first_passage(case, start, target, avoided)[0] for start in case.states]
        soon = (stopped_matrix(case, {target, avoided}) ** 4)[:, target]
        assert list(chain.hitting_probability([target], avoiding=[avoided])) == first
        assert list(chain.hitting_probability([target], within=4, avoiding=[avoided])) == list(soon)
