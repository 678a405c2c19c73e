"""Processes with several whole coordinates, or several noises, against closed forms and exact solves."""

import json
import math
import pickle
import random
from fractions import Fraction

import flint
import numpy as np
import pytest
import sympy as sp
from hypothesis import settings
from scipy import sparse
from sympy import Max, Min, Piecewise, Rational, oo, stats

import markovdecon as md
from markovdecon.markov.explicit.elimination import invariant_law
from markovdecon.markov.explicit.iteration import swept_law

IS_DEEP = settings().max_examples > 100
i, j = sp.symbols("i j", integer=True)
x, w, e = sp.symbols("x w e", real=True)
QUADRANT = {i: (0, oo), j: (0, oo)}


def when(probability, condition):
    return Piecewise((probability, condition), (0, True))


def idling_otherwise(moves, ranges=QUADRANT):
    return md.RandomMap([(1 - sum(p for p, _ in moves), {x: x for x in ranges}), *moves], ranges=ranges)


def tandem(may_serve=True, ranges=QUADRANT):
    first = when(Rational(2, 6), (i > 0) & may_serve), {i: i - 1, j: j + 1}
    return idling_otherwise(
        [(Rational(1, 6), {i: i + 1}), first, (when(Rational(3, 6), j > 0), {j: j - 1})], ranges
    )


def side_by_side(up, down=0.25):
    """A queue i with these rates, beside one j that is independent of it."""
    second = [(Rational(1, 10), {j: j + 1}), (when(Rational(3, 10), j > 0), {j: j - 1})]
    return idling_otherwise([(up, {i: i + 1}), (when(down, i > 0), {i: i - 1}), *second])


def require(estimate, truth, slack=0.0):
    """The bar holds a truth that is known to within ``slack``, and gives nine digits."""
    assert estimate.lower - slack <= truth <= estimate.upper + slack
    assert estimate.width <= 1e-9 * abs(truth)


TANDEM = tandem()
PLANE = md.RandomMap([(0.25, {i: i + 1, j: j}), (0.25, {i: i - 1}), (0.25, {j: j + 1}), (0.25, {j: j - 1})])


def test_a_tandem_queue_has_jacksons_law():
    # The two lengths are independent and geometric, with the ratios 1/2 and 1/3.
    law = TANDEM.stationary()
    require(law.expect(i + j), 1.5)
    require(law.probability(i + j >= 30), 2 * Rational(1, 2) ** 30 - Rational(1, 3) ** 30)
    require(law.probability(i >= 200), Rational(1, 2) ** 200)
    require(law.expect(Rational(3, 2) ** i), 2)
    require(law.expect(i + when(10**70, i >= 200)), 1 + Rational(10**70, 2**200))
    assert law.probability(i + j < 0).value == 0


def test_the_time_to_overflow_is_that_of_an_exact_solve():
    states = [(a, b) for a in range(25) for b in range(25 - a)]
    system = flint.fmpq_mat(len(states), len(states))
    for row, (a, b) in enumerate(states):
        for rate, to in [(1, (a + 1, b)), (2 * (a > 0), (a - 1, b + 1)), (3 * (b > 0), (a, b - 1))]:
            system[row, row] += rate
            if to in states:
                system[row, states.index(to)] -= rate
    time = system.solve(flint.fmpq_mat([[6]] * len(states)))[0, 0]
    require(TANDEM.hitting_time(i + j >= 25)(0, 0), Fraction(int(time.p), int(time.q)))


def test_questions_about_the_first_queue_are_those_of_a_single_one():
    single = md.CountableChain(i, {+1: Rational(1, 6), -1: when(Rational(1, 3), i > 0)}, lower=0)
    require(TANDEM.hitting_time(i >= 25)(0, 0), 6 * (2**26 - 27))
    require(TANDEM.asymptotic_variance(i), single.asymptotic_variance(i).value, 1e-11)
    require(TANDEM.poisson(i)(7, 2), single.poisson(i)(7).value, 1e-9)
    require(TANDEM.hitting_probability(i >= 9, avoiding=i <= 0)(2, 5), Rational(2**2 - 1, 2**9 - 1))
    in_time = single.hitting_probability(i >= 20, within=50)(3)
    require(TANDEM.hitting_probability(i >= 20, within=50)(3, 1), in_time.value, in_time.width)


def test_a_bounded_coordinate_gets_the_enclosure_of_a_phase():
    explored = tandem(j < 3).stationary().expect(i + j)
    listed = tandem(j < 3, {i: (0, oo), j: (0, 3)}).stationary().expect(i + j)
    assert listed.basis == "enclosure" and listed.value in explored
    require(listed, 1.554881056818, 1e-12)


def test_queues_that_share_their_arrivals_or_a_channel():
    shorter = {i: Piecewise((i + 1, i <= j), (i, True)), j: Piecewise((j, i <= j), (j + 1, True))}
    moves = [(1.6 / 3.6, shorter), (1 / 3.6, {i: Max(i - 1, 0)}), (1 / 3.6, {j: Max(j - 1, 0)})]
    require(md.RandomMap(moves, ranges=QUADRANT).stationary().expect(i + j), 4.72917858822, 1e-11)
    first, second = (stats.Bernoulli(f"sends_{v}", 0.5) * Min(v, 1) for v in (i, j))
    a, b = (stats.Bernoulli(f"gets_{v}", 0.2) for v in (i, j))
    aloha = md.RandomMap({i: i - first * (1 - second) + a, j: j - second * (1 - first) + b}, ranges=QUADRANT)
    require(aloha.stationary().expect(i), 1.4)


def test_a_second_whole_coordinate_is_whole():
    def moves(v):
        rare, often = Rational(1, 12), Rational(1, 4)
        return [
            (Piecewise((rare, v >= 0), (often, True)), {v: v + 1}),
            (Piecewise((often, v >= 0), (rare, True)), {v: v - 1}),
        ]

    law = idling_otherwise(moves(i) + moves(j), {i: (-oo, oo), j: (-oo, oo)}).stationary()
    require(law.expect(j), -0.5)
    require(law.probability(sp.Eq(j, 0)), Rational(1, 3))
    with pytest.raises(md.InputError, match="whole"):
        TANDEM.push((0, 0.5))


def test_laws_after_some_steps():
    assert PLANE.probability((0, 0), [(0, 0)], steps=2) == pytest.approx(0.25, rel=1e-14)
    require(PLANE.push((0, 0), 10).probability([(0, 0)]), Rational(math.comb(10, 5), 2**10) ** 2)
    require(PLANE.push((0, 0), 100).probability(i + j >= 100), Rational(1, 2**100))
    require(PLANE.push((5, -5), 100).expect(i**2 + j**2), 150)


def test_a_walk_that_drifts_away_may_never_hit():
    walk = md.RandomMap([(0.4, {i: i + 1, j: j}), (0.1, {i: i - 1}), (0.25, {j: j + 1}), (0.25, {j: j - 1})])
    require(walk.hitting_probability(i < 0)(3, 0), Rational(1, 4) ** 4)
    assert walk.hitting_time(i < 0)(3, 0).value == math.inf
    require(walk.hitting_time(i > 10)(3, 0), Rational(80, 3))


def test_random_counts_in_several_coordinates():
    # Thinning and Poisson arrivals keep each law Poisson, with the means 2 and 1/2.
    moves = {i: stats.Binomial("kept", i, 0.5) + stats.Poisson("new", 1), j: stats.Poisson("other", 0.5)}
    law = md.RandomMap(moves, ranges=QUADRANT).stationary()
    require(law.expect(i * j), 1)
    require(law.probability([(20, 0)]), math.exp(-2.5) * 2**20 / math.factorial(20), 1e-28)


@pytest.mark.parametrize(
    "up",
    [
        Rational(3, 10),
        Piecewise((Rational(1, 10), i < 200), (Rational(35, 100), True)),
        Rational(1, 10) + i / (4 * i + 4 * 10**6),
    ],
    ids=["at once", "beyond a threshold", "ever more"],
)
def test_a_queue_that_is_unstable_anywhere_has_no_law(up):
    with pytest.raises(md.InvariantLawError):
        side_by_side(up).stationary()


@pytest.mark.deep
def test_a_far_well_that_holds_all_the_mass_is_found():
    up = Piecewise((Rational(1, 10), (i < 100) | (i >= 320)), (Rational(3, 10), True))
    single = md.CountableChain(i, {+1: up, -1: when(Rational(1, 5), i > 0)}, lower=0).stationary().expect(i)
    require(side_by_side(up, Rational(1, 5)).stationary().expect(i), single.value, single.width)


@pytest.mark.deep
def test_what_has_no_single_finite_answer_is_refused():
    closed = idling_otherwise(
        [(when(0.5, i > 0), {i: i - 1, j: j + 1}), (when(0.5, j > 0), {i: i + 1, j: j - 1})]
    )
    for question in (closed.stationary, PLANE.stationary, lambda: TANDEM.stationary().expect(2**i)):
        with pytest.raises((md.AccuracyError, md.InvariantLawError)):
            question()


def test_floats_decide_no_tie_and_lose_no_digit():
    # In floats, 49 · (1/49) and the root of 7² fall short, and 1 - erf(7) is 0.
    tie = sp.Eq(sp.floor(i / 49), 1) & (sp.sqrt(i + j) * sp.sqrt(i) >= 49)
    process = idling_otherwise([(when(1 - sp.erf(j + 7), tie), {j: j + 1})])
    require(process.push((49, 0)).probability(j > 0), sp.erfc(7).evalf(30))
    assert process.push((48, 0)).probability(j > 0).value == 0


@pytest.mark.parametrize(
    ("moves", "cause"),
    [
        ([(0.5, {i: i + 1, j: j}), (0.5, {j: j - 1})], "j must stay whole, in"),
        ([(0.5, {i: i + 1, j: j}), (0.4, {j: j + 1})], "add up to 1"),
        ({i: i + 1, j: j / 2}, "j must stay whole"),
        ({i: i + 1, j: Piecewise((-1, sp.Eq(i**3 + j, 39**3)), (0, True))}, "i = 39, j = 0"),
    ],
)
def test_an_invalid_move_is_named(moves, cause):
    with pytest.raises(md.InputError, match=cause):
        md.RandomMap(moves, ranges=QUADRANT).push((0, 0), 50).expect(j)


def test_generated_networks_have_jacksons_law(hunt_seed):
    rng = random.Random(hunt_seed)
    for _ in range(40 if IS_DEEP else 1):
        lengths = sp.symbols(f"n:{rng.choice([2, 2, 3]) if IS_DEEP else 2}", integer=True)
        routing = sp.Matrix([[Rational(rng.randrange(3), 8) * int(a != b) for b in lengths] for a in lengths])
        arrivals = sp.Matrix([rng.randint(1, 3) for _ in lengths])
        loads = [Rational(rng.randint(1, 7 if len(lengths) == 2 else 4), 10) for _ in lengths]
        flows = (sp.eye(len(lengths)) - routing.T).solve(arrivals)
        rates = [(arrivals[k], {n: n + 1}) for k, n in enumerate(lengths)]
        for k, n in enumerate(lengths):
            service = flows[k] / loads[k] * rng.choice([Min(n, 1), when(1, n > 0), sp.sign(n)])
            rates += [
                (service * routing[k, to], {m: m + 1, n: n - 1})
                for to, m in enumerate(lengths)
                if routing[k, to]
            ]
            rates.append((service * (1 - sum(routing[k, :])), {n: n - 1}))
        total = sum(arrivals) + sum(flow / load for flow, load in zip(flows, loads, strict=True))
        network = idling_otherwise(
            [(rate / total, move) for rate, move in rates], dict.fromkeys(lengths, (0, oo))
        )
        law, far = network.stationary(), rng.randint(5, 25)
        require(law.expect(sp.Mul(*lengths)), sp.Mul(*(load / (1 - load) for load in loads)))
        require(law.probability(lengths[-1] >= far), loads[-1] ** far)


def test_sweeps_give_small_probabilities_or_give_up():
    def walk(ups, downs):
        moving = sparse.diags_array([downs, ups], offsets=[-1, 1])
        return sparse.csr_array(moving + sparse.diags_array(1 - moving.sum(axis=1)))

    steep = walk(np.full(19, 1e-4), np.full(19, 0.5))
    law, error = swept_law(steep, 10_000)
    assert np.abs(law / invariant_law(steep) - 1).max() <= error < 1e-10 and law[-1] < 1e-60
    # The two halves exchange no mass that a sweep could see.
    halves = np.r_[np.full(4, 0.3), 1e-30, np.full(4, 0.3)]
    assert swept_law(walk(halves, 1.5 * halves), 1000) is None


def test_a_queue_is_the_same_as_a_map():
    queue = md.RandomMap(
        [(0.25, {i: i + 1}), (0.75, {i: Piecewise((i - 1, i > 0), (i, True))})], ranges={i: (0, oo)}
    )
    assert md.check_positive_recurrent(queue)
    mean = queue.stationary(digits=30).expect(i)
    assert mean.basis == "enclosure" and mean.lower <= 0.5 <= mean.upper and mean.width < 1e-29
    served = md.RandomMap({i: Max(i - 1, 0) + stats.Poisson("arrivals", 0.5)}, ranges={i: (0, oo)})
    assert 0.75 in served.stationary().expect(i) and md.check_positive_recurrent(served)


def test_a_small_square_converges_geometrically():
    steps = [{v: Piecewise((v + s, abs(v + s - 1.5) < 2), (v, True))} for v in (i, j) for s in (1, -1)]
    square = idling_otherwise([(Rational(1, 5), step) for step in steps], {i: (0, 3), j: (0, 3)})
    assert md.check_geometric(square)


def test_the_default_start_does_not_depend_on_the_method():
    process = md.RandomMap({x: -x, i: -i, j: j}, ranges={x: {-1, 0, 1}, i: (-2, 2), j: (3, oo)})
    assert process.sample(2).tolist() == [[-1, 0, 3], [1, 0, 3]]


def test_a_queue_with_two_noises():
    service, gap = stats.Exponential("S", 1), stats.Exponential("A", 0.5)
    waiting = md.RandomMap({w: Max(0, w + service - gap)}, ranges={w: (0, oo)})
    mean = waiting.stationary().expect(w)
    assert mean.basis == "statistical" and 1 in mean and mean.width < 0.03
    # P(S > A) = 1/3. A float that was sampled shows its bar.
    chance = waiting.probability(0, w > 0)
    assert (
        isinstance(chance, float) and chance.lower <= 1 / 3 <= chance.upper and "statistical" in repr(chance)
    )
    assert (
        pickle.loads(pickle.dumps(chance)).estimate == chance.estimate
        and json.loads(json.dumps(chance)) == chance
    )


@pytest.mark.deep
def test_random_walk_metropolis():
    proposal, uniform = stats.Normal("y", x, 2.4), stats.Uniform("u", 0, 1)
    accepts = uniform < sp.exp((x**2 - proposal**2) / 2)
    sampler = md.RandomMap(
        {x: Piecewise((proposal, accepts), (x, True)), i: when(1, accepts)}, ranges={i: {0, 1}}
    )
    assert 2 / math.pi * math.atan(2 / 2.4) in sampler.stationary().expect(i)
    assert 4.396777 in sampler.asymptotic_variance(x)


def test_one_variable_is_the_noise_however_it_is_written():
    mean = md.RandomMap({x: stats.Normal("next", 0.6 * x, 1)}).push(1).expect(x**2)
    assert mean.basis == "numerical" and 1.36 in mean


def test_reals_beside_several_wholes_and_counts_are_sampled():
    moves = {x: x / 2 + e + stats.Poisson("n", 2), i: i + 1, j: j + stats.Binomial("b", i, 0.5)}
    path = md.RandomMap(moves, md.Noise.normal(e), ranges=QUADRANT).sample(400, seed=1)
    assert (path[:, 1:] % 1 == 0).all() and abs(path[:, 0].mean() - 4) < 0.7
    assert abs(path[-1, 2] - 399 * 398 / 4) < 5 * math.sqrt(399 * 398 / 8)


@pytest.mark.parametrize(
    ("moves", "cause"),
    [
        ({x: stats.Beta("b", 1 + x**2, 2)}, "cannot depend on the state"),
        ([(stats.Uniform("u", 0, 1), {x: x})], "probability cannot use the noise"),
    ],
)
def test_a_variable_that_cannot_be_drawn_is_refused(moves, cause):
    with pytest.raises(md.InputError, match=cause):
        md.RandomMap(moves)


def test_more_levels_than_a_window_holds():
    top = 150_000
    walk = md.CountableChain(i, {+1: when(0.5, i < top), -1: when(0.5, i > 0)}, 0, top)
    mean = walk.stationary().expect(i)
    assert top / 2 in mean and mean.width < 1e-3
    assert top * (top + 1) in walk.hitting_time([top])(0)


def test_a_shift_register_whose_ways_back_are_long():
    cells = sp.symbols("c:11", integer=True)
    shifted = dict(zip(cells[1:], cells, strict=False))
    moves = [(p, {cells[0]: sp.S(value), **shifted}) for value, p in [(0, 0.9), (1, 0.07), (-1, 0.03)]]
    register = md.RandomMap(moves, ranges=dict.fromkeys(cells, (-1, 1)))
    require(register.stationary().probability(sum(cells) <= -11), Rational(3, 100) ** 11)
    require(register.asymptotic_variance(cells[0]), 0.1 - 0.04**2, 1e-15)


def test_the_floor_of_a_bounded_noise_is_a_die():
    uniform, die = stats.Uniform("u", 0, 4), stats.Die("die", 4)
    for jump in (sp.floor(uniform), sp.ceiling(uniform) - 1, die - 1):
        mean = md.RandomMap({i: Max(0, i + jump - 2)}, ranges={i: (0, oo)}).stationary().expect(i)
        assert mean.basis == "enclosure" and mean.value == pytest.approx(0.5**0.5, rel=1e-14)


def test_a_level_beside_a_real_may_be_held_by_max():
    def queue(served):
        moves = {x: x / 2 + e / 2, i: Piecewise((i + 1, e < x / 3), (served, True))}
        return md.RandomMap(moves, md.Noise.uniform(e), ranges={x: (0, 1), i: (0, oo)})

    by_max, by_cases = queue(Max(i - 1, 0)), queue(Piecewise((i - 1, i > 0), (i, True)))
    assert md.check_ergodic(by_max)
    assert by_max.stationary().expect(i).value in by_cases.stationary().expect(i)


def test_a_proof_does_not_pass_over_states_with_no_next_one():
    verdict = md.check_drift(md.RandomMap({x: x / 2 + sp.sqrt(x) / 10 + e}, md.Noise.normal(e)))
    assert verdict.status == "undecided" or "assumes that each move is defined" in verdict.reason


def test_a_condition_with_no_value_gives_no_number():
    undefined = sp.log(e) < 0
    real = md.RandomMap({x: Piecewise((x / 2, undefined), (1, True))}, md.Noise.normal(e), ranges={x: (0, 1)})
    with pytest.raises(md.InputError):
        real.stationary().expect(x)
    with pytest.raises(md.InputError):
        md.RandomMap({i: when(1, undefined)}, md.Noise.normal(e), ranges={i: (0, 1)}).stationary().expect(i)
    whole = md.RandomMap({i: when(1, sp.log(e) < -1)}, md.Noise.uniform(e), ranges={i: (0, 1)})
    assert whole.stationary().expect(i).value == pytest.approx(math.exp(-1), rel=1e-14)


def test_a_shared_processor_whose_idling_cancels():
    # The total is a single queue with the load 1/2, and the classes share it as they do the arrivals.
    services = [(when(Rational(2, 3) * v / (i + j), v > 0), {v: v - 1}) for v in (i, j)]
    shared = idling_otherwise([(Rational(1, 9), {i: i + 1}), (Rational(2, 9), {j: j + 1}), *services])
    require(shared.stationary().expect(i), Rational(1, 3))


def test_the_mean_of_a_variable_is_not_drawn_with_it():
    normal = stats.Normal("z", 1, 2)
    standard = (normal - stats.Expectation(normal)) / sp.sqrt(stats.Variance(normal))
    assert 1 in md.RandomMap({x: standard}).push(0).expect(x**2)


@pytest.mark.deep
def test_a_drift_that_is_proved_from_the_noise_itself():
    moves = {i: Piecewise((i + 1, e - j / (1 + j) > 1), (i - 1, i > 0), (i, True)), j: when(j + 1, e > 0)}
    assert md.check_drift(md.RandomMap(moves, md.Noise.normal(e), ranges=QUADRANT))
