"""Generated networks, against answers that are found without cells."""

import random
from collections import Counter
from itertools import product

import numpy as np
import pytest
import sympy as sp
from hypothesis import settings
from scipy import sparse
from sympy import Eq, Max, Min, Mod, Piecewise, Rational, oo

import markovdecon as md
from markovdecon.checks.networks import verdicts
from markovdecon.checks.networks.balance import exact_balance
from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.matrix import whole_matrix
from markovdecon.checks.networks.polyhedra import dot
from markovdecon.markov.processes.base import unwrapped

i, j = sp.symbols("i j", integer=True)
QUADRANT = {i: (0, oo), j: (0, oo)}
IS_DEEP = settings().max_examples > 100


@pytest.fixture
def generators(hunt_seed, request):
    """A seeded generator for each case: so many in a quick run, and 25 times as many in a deep one."""
    name = f"{request.node.name} {hunt_seed}"
    return lambda count: (random.Random(f"{name} {n}") for n in range(count * (25 if IS_DEEP else 1)))


def when(value, condition):
    return Piecewise((value, condition), (0, True))


def network(moves, ranges):
    return md.RandomMap([*moves, (1 - sum(p for p, _ in moves), {x: x for x in ranges})], ranges=ranges)


def jackson(rng):
    """The network, and its greatest load by the traffic equations."""
    queues = sp.symbols(f"x:{rng.choice([2, 2, 3, 3, 4])}", integer=True)
    # Each station feeds the next and has an exit, so all states communicate.
    weights = [
        [rng.choice([0, 0, 1, 5]) + (b == a + 1) if a != b else 0 for b in range(len(queues))]
        for a in range(len(queues))
    ]
    routing = sp.Matrix(
        [
            [Rational(w, sum(row) + leaving) for w in row]
            for row in weights
            for leaving in [rng.choice([1, 4])]
        ]
    )
    arrivals = sp.Matrix([1, *(rng.choice([0, 0, 1, 3]) for _ in queues[1:])])
    flows = (sp.eye(len(queues)) - routing.T).solve(arrivals)
    loads = [Rational(rng.choice([20, 70, 90, 99, 99]), 100) for _ in queues]
    loads[rng.randrange(len(queues))] = Rational(rng.choice([50, 99, 99, 100, 101, 150]), 100)
    services = [flow / load for flow, load in zip(flows, loads, strict=True)]
    total = sum(arrivals) + sum(services)
    moves = [(rate / total, {x: x + 1}) for rate, x in zip(arrivals, queues, strict=True)]
    for a, x in enumerate(queues):
        servers = rng.choice([1, 1, 3])
        busy = services[a] / total * Min(x, servers) / servers
        moves += [(busy * routing[a, b], {x: x - 1, y: y + 1}) for b, y in enumerate(queues) if routing[a, b]]
        moves.append((busy * (1 - sum(routing[a, :])), {x: x - 1}))
    return network(moves, dict.fromkeys(queues, (0, oo))), max(loads)


def test_jackson_networks_against_their_traffic_equations(generators):
    found = Counter()
    for rng in generators(3):
        process, load = jackson(rng)
        stable, transient = md.check_positive_recurrent(process), md.check_transient(process)
        assert stable.status != ("refuted" if load < 1 else "proved")
        assert transient.status != ("refuted" if load > 1 else "proved")
        found[int(sp.sign(load - 1)), stable.status, transient.status] += 1
    print(sorted(found.items()))
    assert sum(n for (_, status, _), n in found.items() if status == "undecided") <= found.total() / 10


def quarter_plane_walk(rng):
    """The walk, and its kind by the criterion of Fayolle, Malyshev and Menshikov: -1, 0 (not known) or 1."""
    parts, moves, means = [(True, True), (True, False), (False, True), (False, False)], [], []
    for right, above in parts:
        steps = list(product(range(-right, 2), range(-above, 2)))
        weights = [rng.choice([1, 1, 2, 3, 20]) * (rng.random() < 0.6 or 0 in step) for step in steps]
        inside = ((i > 0) if right else Eq(i, 0)) & ((j > 0) if above else Eq(j, 0))
        chances = [Rational(weight, sum(weights)) for weight in weights]
        moves += [
            (when(p, inside), {i: i + a, j: j + b}) for p, (a, b) in zip(chances, steps, strict=True) if p
        ]
        means.append(np.array(chances) @ np.array(steps))
    (x, y), bottom, left, _ = means
    # The mean speeds outward along each axis that the inside drifts to.
    along = [x * bottom[1] - y * bottom[0]] * bool(y < 0) + [y * left[0] - x * left[1]] * bool(x < 0)
    kind = sp.sign(max(along)) if along else int(bool(x > 0 and y > 0))
    return md.RandomMap(moves, ranges=QUADRANT), kind


def test_quarter_plane_walks_against_their_criterion(generators):
    found = Counter()
    for rng in generators(4):
        process, kind = quarter_plane_walk(rng)
        stable, transient = md.check_positive_recurrent(process), md.check_transient(process)
        if kind:
            assert stable.status != ("proved" if kind > 0 else "refuted")
            assert transient.status != ("refuted" if kind > 0 else "proved")
        found[int(kind), stable.status, transient.status] += 1
    print(sorted(found.items()))
    assert sum(n for (_, status, _), n in found.items() if status == "undecided") <= found.total() / 4


def linear(rng):
    return rng.randint(-3, 3) * i + rng.randint(-3, 3) * j + rng.randint(-9, 9)


def condition(rng):
    return rng.choice(
        [
            sp.true,
            sp.true,
            linear(rng) > 0,
            sp.Ne(linear(rng), 0),
            i <= j,
            Eq(Mod(linear(rng), 2), 0),
            i * j > 0,
            j < 60,
        ]
    )


def finite_chain(rng):
    """A process on 0..64 × 0..64, and its exact steps."""
    moves = []
    for _ in range(rng.randint(0, 3)):
        after = [x + rng.randint(-2, 2) for x in (i, j)]
        after[0] = rng.choice([after[0], after[0], after[0], j, 0, sp.floor(i / 2), 64 - i])
        moves.append((when(Rational(1, 8), condition(rng)), after))
    for x, step in product((i, j), (1, -1)):
        rate = rng.choice([Rational(1, 8), Rational(1, 9), (x + 1) / 600])
        moves.append(
            (
                when(rate, rng.choice([True, True, True, condition(rng)])),
                [y + step * (y == x) for y in (i, j)],
            )
        )
    held = rng.choice([lambda x: Max(0, Min(x, 64)), lambda x: Mod(x, 65), lambda x: 64 - abs(64 - abs(x))])
    moves = [(p, [held(sp.S(x)) for x in after]) for p, after in moves]
    rest = rng.choice([[i, j], moves[0][1], moves[-1][1]])
    moves.append((1 - sum(p for p, _ in moves), rest))
    process = md.RandomMap([(p, {i: a, j: b}) for p, (a, b) in moves], ranges={i: (0, 64), j: (0, 64)})
    x, y = np.indices((65, 65)).reshape(2, -1)
    table = [
        [np.broadcast_to(sp.lambdify((i, j), f)(x, y), x.shape) for f in (p, *after)] for p, after in moves
    ]
    chances, first, second = np.concatenate(table, axis=1)
    places = np.tile(np.arange(65**2), len(moves)), (65 * first + second).astype(int)
    return process, md.FiniteChain(sparse.csr_array((chances, places), (65**2,) * 2))


def test_the_cells_of_finite_processes_against_their_matrices(generators):
    found = Counter()
    claims = {
        verdicts.irreducibility: lambda chain: md.check_irreducible(chain).status,
        verdicts.accessibility: lambda chain: "proved" if len(chain.recurrent_classes()) == 1 else "refuted",
        verdicts.aperiodicity: lambda chain: md.check_aperiodic(chain).status,
        exact_balance: lambda chain: md.check_reversible(chain).status.replace("supported", "proved"),
    }
    for rng in generators(2):
        process, chain = finite_chain(rng)
        cells = Network(unwrapped(process))
        cells.require_valid()
        for prove, truth in claims.items():
            verdict = prove(cells)
            assert verdict.status in ("undecided", truth(chain))
            found[verdict.claim, verdict.status] += 1
    print(sorted(found.items()))
    assert sum(n for (_, status), n in found.items() if status == "undecided") <= found.total() / 4


@pytest.mark.deep
def test_the_checkers_agree_on_a_finite_process_and_its_matrix(generators):
    checks = (
        md.check_irreducible,
        md.check_aperiodic,
        md.check_ergodic,
        md.check_recurrent,
        md.check_transient,
    )
    for rng in generators(1):
        process, chain = finite_chain(rng)
        assert [check(process).status for check in checks] == [check(chain).status for check in checks]
        matrix = whole_matrix(unwrapped(process))
        assert [matrix.irreducibility().status, matrix.aperiodicity().status] == [
            check(chain).status for check in checks[:2]
        ]


def formula(rng, depth):
    if not depth:
        return linear(rng)
    a, b = formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    options = [
        lambda: a + b,
        lambda: Max(a, b),
        lambda: Min(a, b),
        lambda: abs(a),
        lambda: sp.sign(a) * b,
        lambda: sp.floor(a / rng.randint(2, 3)),
        lambda: Mod(a, rng.choice([2, 3, -2])),
        lambda: Piecewise((a, condition(rng)), (b, True)),
    ]
    return rng.choice(options)()


def test_cells_part_the_plane_and_give_a_formula_its_values(generators):
    plane = Network(unwrapped(md.RandomMap({i: i + 1, j: j + 1})))
    for rng in generators(15):
        function = formula(rng, 2)
        cells = plane.values(function)
        for size in (2, 5, 15, 100) * 5:
            point = 1, rng.randint(-size, size), rng.randint(-size, size)
            (value,) = (value for cell, value in cells if cell.contains(point))
            assert dot(value.linear(), point) == function.xreplace({i: sp.S(point[1]), j: sp.S(point[2])})


def test_verdicts_on_a_users_function_against_exact_sums(generators):
    found = Counter()
    for rng in generators(6):
        rates = [Rational(n, 20) for n in (rng.randint(1, 4), rng.randint(4, 8), rng.randint(4, 8))]
        rates[1] = Piecewise((rates[1], condition(rng)), (Rational(1, 4), True))
        moves = [(rates[0], (1, 0)), (when(rates[1], i > 0), (-1, 1)), (when(rates[2], j > 0), (0, -1))]
        process = network([(p, {i: i + a, j: j + b}) for p, (a, b) in moves], QUADRANT)
        base = rng.choice([3 * i + j, 9 * i**2 + (i + j) ** 2, (3 * i + j) ** 3])
        function = rng.randint(1, 30) * base + formula(rng, 1) * rng.choice([1, 1, linear(rng)])
        change = sum(p * (function.xreplace({i: i + a, j: j + b}) - function) for p, (a, b) in moves)
        verdict = md.check_drift(process, function)
        found[verdict.status] += 1
        if verdict.status == "refuted":
            at = dict(zip((i, j), verdict.witness, strict=True))
            assert function.xreplace(at) < -1000 or change.xreplace(at) >= 0
        elif verdict:
            proof = verdict.certificate
            near = [
                [0, 1, 2, x.stop - 1, x.stop, x.stop + 1, rng.randrange(3 * x.stop), 10**7]
                for x in map(proof.ranges.get, (i, j))
            ]
            for at in ({i: sp.S(x), j: sp.S(y)} for x, y in product(*near)):
                assert change.xreplace(at) <= proof.b * bool(proof.region.xreplace(at)) - proof.epsilon
    print(sorted(found.items()))
    assert found["undecided"] <= found.total() / 5
