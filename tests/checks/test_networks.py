"""Verdicts on several whole coordinates, for networks whose answers are known."""

from fractions import Fraction
from itertools import product

import pytest
import sympy as sp
from sympy import Eq, Max, Min, Mod, Piecewise, Rational, oo, stats

import markovdecon as md
from markovdecon.checks.networks import lyapunov

i, j, k = sp.symbols("i j k", integer=True)
QUADRANT = {i: (0, oo), j: (0, oo)}
HALF, THIRD, QUARTER, SIXTH = (Rational(1, n) for n in (2, 3, 4, 6))


def when(value, condition):
    return Piecewise((value, condition), (0, True))


def network(moves, ranges=QUADRANT):
    return md.RandomMap([*moves, (1 - sum(p for p, _ in moves), {x: x for x in ranges})], ranges=ranges)


def tandem(arrival=SIXTH, first=THIRD, second=HALF, room=None, ranges=QUADRANT):
    is_open = j < room if room else True
    moves = [(when(first, (i > 0) & is_open), {i: i - 1, j: j + 1}), (when(second, j > 0), {j: j - 1})]
    return network([(when(arrival, i < ranges[i][1]), {i: i + 1}), *moves], ranges)


def shorter_queue(arrival):
    total, joins = arrival + 2, {i: i + when(1, i <= j), j: j + when(1, i > j)}
    services = [(1 / total, {x: Max(x - 1, 0)}) for x in (i, j)]
    return md.RandomMap([(arrival / total, joins), *services], ranges=QUADRANT)


def aloha(arrival):
    s, t, a, b = map(stats.Bernoulli, "stab", (HALF, HALF, arrival, arrival))
    u, v = s * Min(i, 1), t * Min(j, 1)
    return md.RandomMap({i: i - u * (1 - v) + a, j: j - v * (1 - u) + b}, ranges=QUADRANT)


def simple_walk():
    return md.RandomMap([(QUARTER, {x: x + step}) for x in (i, j) for step in (1, -1)])


def pulled_walk():
    rates = [
        (x, step, Piecewise((QUARTER, (x < 0) if step > 0 else x >= 0), (SIXTH / 2, True)))
        for x in (i, j)
        for step in (1, -1)
    ]
    return network([(rate, {x: x + step}) for x, step, rate in rates], {i: (-oo, oo), j: (-oo, oo)})


def infinite_servers():
    """The jumps alone, so the rates are rational functions."""
    rates = [(3, {i: i + 1}), (i, {i: i - 1, j: j + 1}), (when(4, j > 0), {j: j - 1})]
    return md.RandomMap([(rate / sum(r for r, _ in rates), move) for rate, move in rates], ranges=QUADRANT)


def slotted_tandem(arrival):
    served = Min(j, 1) * stats.Bernoulli("s", 0.995)
    after = {i: Max(i - 1, 0) + stats.Poisson("a", arrival), j: j - served + Min(i, 1)}
    return md.RandomMap(after, ranges=QUADRANT)


def thinning():
    leaving = stats.Binomial("b", i, THIRD)
    served = stats.Binomial("c", Min(j, 3), Rational(34, 100))
    return md.RandomMap({i: i - leaving + stats.Poisson("a", 1), j: j + leaving - served}, ranges=QUADRANT)


def three_in_tandem():
    moves = [(when(QUARTER, i > 0), {i: i - 1, j: j + 1}), (when(QUARTER, j > 0), {j: j - 1, k: k + 1})]
    moves += [(Rational(99, 400), {i: i + 1}), (when(QUARTER, k > 0), {k: k - 1})]
    return network(moves, QUADRANT | {k: (0, oo)})


def modulated():
    m = sp.Symbol("m", real=True)
    arrival = Piecewise(
        (Rational(1, 20), Eq(m, 0)), (Rational(7, 20), Eq(m, HALF)), (Rational(19, 100), True)
    )
    turn = Piecewise((HALF, Eq(m, 0)), (3, Eq(m, HALF)), (0, True))
    moves = [(when(0.2, i > 0), {i: i - 1, j: j + 1}), (when(0.2, j > 0), {j: j - 1})]
    return network(
        [(arrival, {i: i + 1}), (Rational(1, 100), {m: turn}), *moves], QUADRANT | {m: {0, HALF, 3}}
    )


STABLE = {
    "tandem": tandem,
    "tandem at load 0.99": lambda: tandem(Rational(33, 100), THIRD, THIRD),
    "a buffer of 1,000": lambda: tandem(Rational(33, 100), THIRD, THIRD, 1000, {i: (0, oo), j: (0, 1000)}),
    "irrational rates": lambda: tandem(sp.exp(-2), sp.exp(-1), 1 / sp.pi),
    "rounded rates": lambda: tandem(1 - 0.85, 0.1 * 3, 0.7 - 0.3),
    "shorter queue": lambda: shorter_queue(Rational(198, 100)),
    "aloha": lambda: aloha(Rational(2475, 10000)),
    "a walk on the plane": pulled_walk,
    "three in tandem": three_in_tandem,
    "many servers": lambda: tandem(0.297, Min(i, 3) / 10, Min(j, 1000) * Rational(3, 10000)),
    "modulated arrivals": modulated,
    "infinite servers": infinite_servers,
    "Poisson arrivals": lambda: slotted_tandem(0.99),
    "binomial services": thinning,
    "a server that is slow at odd lengths": lambda: tandem(SIXTH, HALF - 3 * Mod(i, 2) / 8, QUARTER),
    "fork and join": lambda: network(
        [(0.24, {i: i + 1, j: j + 1}), *((when(QUARTER, x > 0), {x: x - 1}) for x in (i, j))]
    ),
    "halving": lambda: network(
        [(THIRD, {i: i + 1}), (0.1, {i: sp.floor(i / 2), j: j + 1}), (when(QUARTER, j > 0), {j: j - 1})]
    ),
}
TRANSIENT = {
    "second server": lambda: tandem(THIRD, HALF, SIXTH),
    "by a hair": lambda: tandem(THIRD + Rational(1, 10**6), THIRD, QUARTER + SIXTH / 2 - Rational(1, 10**6)),
    "shorter queue": lambda: shorter_queue(Rational(201, 100)),
    "aloha": lambda: aloha(0.26),
    "Poisson arrivals": lambda: slotted_tandem(1.01),
    "beyond a million": lambda: tandem(first=Piecewise((THIRD, i < 10**6), (Rational(1, 7), True))),
}


@pytest.mark.parametrize("name", STABLE)
def test_a_stable_network_is_proved_positive_recurrent(name):
    verdict = md.check_positive_recurrent(STABLE[name]())
    assert verdict.status == "proved"
    assert "assumes" not in verdict.reason


@pytest.mark.parametrize("name", TRANSIENT)
def test_an_overloaded_network_is_proved_transient(name):
    process = TRANSIENT[name]()
    assert md.check_transient(process).status == "proved"
    checks = md.check_positive_recurrent, md.check_recurrent, md.check_ergodic, md.check_geometric
    assert {check(process).status for check in checks} == {"refuted"}


@pytest.mark.parametrize(
    "make", [simple_walk, lambda: tandem(THIRD, THIRD, THIRD), lambda: shorter_queue(sp.S(2))]
)
def test_a_critical_network_is_refuted_but_not_called_transient(make):
    assert md.check_positive_recurrent(process := make()).status == "refuted"
    assert md.check_transient(process).status == "undecided"


def test_a_server_that_slows_beyond_a_far_threshold_is_not_proved_stable():
    process = tandem(second=Piecewise((HALF, j < 10**9), (Rational(1, 7), True)))
    assert not md.check_positive_recurrent(process)
    assert md.check_drift(process, 5 * i + 2 * j).status == "refuted"


def test_the_certificate_holds_at_each_state_of_a_window():
    found = md.check_drift(tandem(), 3 * i**2 + (i + j) ** 2).certificate
    value = sp.lambdify((i, j), found.function)
    for x, y in product(range(30), repeat=2):
        steps = [(1, x + 1, y), (2 * (x > 0), x - 1, y + 1), (3 * (y > 0), x, y - 1)]
        change = sum(Fraction(rate, 6) * (value(*after) - value(x, y)) for rate, *after in steps)
        assert change <= -found.epsilon + found.b * (x in found.ranges[i] and y in found.ranges[j])
    assert (found.region.subs({i: 0, j: 0}), found.region.subs({i: 0, j: 30})) == (True, False)
    assert found.scaled_to(3).b == 3 * found.b / found.epsilon


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (5 * i + 2 * j, "proved"),
        (8 * i + 3 * j + abs(i - j), "proved"),
        (Max(5 * i + 2 * j, 100) - 1000, "proved"),
        (Piecewise((0, i + j < 7), (5 * i + 2 * j, True)), "proved"),
        (3 * (i - 40) ** 2 + (i + j - 3) ** 2, "proved"),
        (i + j, "refuted"),
        (Max(3 * i + j, i + 2 * j), "refuted"),
        (Min(5 * i + 2 * j, 10**9), "refuted"),
        (5 * i - 2 * j, "refuted"),
        (sp.sqrt(5 * i + 2 * j), "undecided"),
        (5 * i + 2 * j + 1 / (i - 3), "undecided"),
    ],
)
def test_a_users_function(function, status):
    assert md.check_drift(tandem(), function).status == status


def test_a_function_that_falls_for_ever_is_not_a_proof():
    verdict = md.check_drift(tandem(HALF, SIXTH, SIXTH), -i)
    assert verdict.status == "refuted"
    assert "not bounded below" in verdict.reason


def test_epsilon_is_honoured_exactly():
    process, function = tandem(), 5 * i + 2 * j
    assert md.check_drift(process, function).certificate.epsilon == SIXTH
    assert md.check_drift(process, function, SIXTH).status == "proved"
    assert md.check_drift(process, function, SIXTH + Rational(1, 10**70)).status == "refuted"
    assert md.check_drift(process, epsilon=7).certificate.epsilon == 7


def test_a_users_function_shows_recurrence_and_transience():
    """The first queue is critical, and the second is on its own."""
    moves = [(QUARTER, {i: i + 1}), (when(QUARTER, i > 0), {i: i - 1})]
    process = network([*moves, (QUARTER, {j: Mod(j + 1, 100)})], {i: (0, oo), j: (0, 99)})
    assert md.check_recurrent(process, i).status == "proved"
    assert md.check_recurrent(process, j).status == "undecided"
    assert md.check_transient(tandem(THIRD, HALF, SIXTH), 7 * (i + j)).certificate.function == 7 * (i + j)


def test_a_false_certificate_is_caught_by_direct_evaluation(monkeypatch):
    monkeypatch.setattr(lyapunov, "is_never_negative", lambda *_: True)
    assert "fails when evaluated" in md.check_drift(tandem(), i + j).reason


def test_periods():
    assert md.check_aperiodic(tandem()).status == "proved"
    assert "modulo 2" in (walk := md.check_aperiodic(simple_walk())).reason
    assert "modulo 3" in (jumps := md.check_aperiodic(infinite_servers())).reason
    assert walk.status == jumps.status == md.check_minorisation(simple_walk()).status == "refuted"
    assert md.check_irreducible(simple_walk()).status == "proved"
    assert md.check_minorisation(tandem()).certificate.constant > 0


def test_one_far_state_that_can_stay_breaks_a_period():
    pause = when(HALF, Eq(i, 5000) & Eq(j, -70))
    moves = [((1 - pause) / 4, {x: x + step}) for x in (i, j) for step in (1, -1)]
    assert md.check_aperiodic(network(moves, {i: (-oo, oo), j: (-oo, oo)})).status == "proved"


def test_a_conserved_parity_refutes_one_law():
    moves = [
        (SIXTH, {i: i + 2}),
        (when(THIRD, i > 1), {i: i - 2, j: j + 1}),
        (when(QUARTER, j > 0), {j: j - 1}),
    ]
    verdict = md.check_ergodic(network(moves))
    (first, _), (second, _) = verdict.witness
    assert (verdict.status, (first - second) % 2) == ("refuted", 1)


def test_states_beyond_a_buffer_are_transient():
    process = tandem(room=1000)
    verdict = md.check_irreducible(process)
    assert (verdict.status, verdict.witness[0][1] <= 1000 < verdict.witness[1][1]) == ("refuted", True)
    assert md.check_ergodic(process).status == "proved"


def test_moves_with_and_without_random_counts():
    moves = [(QUARTER, {i: i + stats.Poisson("a", 1)}), (HALF, {i: Max(i - 2, 0)})]
    moves += [(SIXTH / 2, {j: j + 1}), (SIXTH, {j: Max(j - 2, 0)})]
    assert md.check_positive_recurrent(md.RandomMap(moves, ranges=QUADRANT)).status == "proved"


def test_a_far_trap_is_found():
    is_free = sp.Not(Eq(i, 900) & Eq(j, 40))
    process = tandem(*(when(rate, is_free) for rate in (SIXTH, THIRD, HALF)))
    assert md.check_irreducible(process).witness[0] == (900, 40)


@pytest.mark.parametrize(
    ("first", "fault"),
    [
        (THIRD - when(1, Eq(i - 2 * j, 12345)), "negative"),
        (THIRD + when(1, Eq(i + 3 * j, 12345)), "negative"),
    ],
)
def test_a_process_that_is_invalid_far_out_is_refused(first, fault):
    with pytest.raises(md.InputError, match=fault):
        md.check_positive_recurrent(tandem(first=first))


def test_a_move_that_leaves_the_space_far_out_is_refused():
    with pytest.raises(md.InputError, match="j must stay"):
        md.check_irreducible(network([(HALF, {i: i + 1}), (when(HALF, Eq(i - 7 * j, 54321)), {j: j - 1})]))


def test_rates_that_are_not_rational_functions_leave_it_undecided():
    verdict = md.check_irreducible(tandem(sp.exp(-i) / 6))
    assert (verdict.status, "exp(-i)" in verdict.reason) == ("undecided", True)


def test_a_range_of_arrival_rates():
    rate = sp.Symbol("rate", positive=True)
    process = tandem(rate, QUARTER, QUARTER)
    assert md.check_positive_recurrent(process, over={rate: (0.05, 0.12)}).status == "proved"
    assert md.check_positive_recurrent(process, over={rate: (0.05, 0.3)}).status == "refuted"
    assert md.check_positive_recurrent(process).status == "undecided"


def test_detailed_balance_on_a_window():
    assert md.check_reversible(tandem()).status == "refuted"
    assert md.check_reversible(pulled_walk()).status == "supported"


def test_a_finite_space_that_is_too_large_to_list():
    process = tandem(room=399, ranges={i: (0, 399), j: (0, 399)})
    proved = md.check_positive_recurrent, md.check_aperiodic, md.check_ergodic, md.check_recurrent
    assert {check(process).status for check in proved} == {"proved"}
    assert md.check_transient(process).status == "refuted"


@pytest.mark.deep
def test_a_finite_space_with_any_rates_has_the_verdicts_of_its_matrix():
    ranges = {i: (0, 69), j: (0, 69)}
    moves = [(when(sp.exp(-x) / 4, x < 69), {x: x + 1}) for x in (i, j)] + [
        (when(QUARTER, x > 0), {x: x - 1}) for x in (i, j)
    ]
    assert md.check_irreducible(process := network(moves, ranges)).status == "proved"
    assert md.check_reversible(process).status == "supported"
    assert md.check_irreducible(network(moves[:3], ranges)).status == "refuted"


@pytest.mark.deep
def test_a_rate_nearer_to_1_than_floats():
    bound = md.check_geometric(tandem(room=89, ranges={i: (0, 299), j: (0, 89)})).certificate
    assert 0 < bound.rate < 1
    assert bound.horizon(0.01) > bound.steps(0.01) > 2 * 388


def test_a_real_beside_two_whole_coordinates_has_the_proofs_for_reals_but_no_refutations():
    x, e = sp.symbols("x e", real=True)

    def process(up):
        moves = [(up, {i: i + 1, j: 1, x: x / 2 + e}), (1 - up, {i: i - when(1, i > 0), j: 0, x: x / 3 + e})]
        return md.RandomMap(moves, md.Noise.normal(e), ranges=QUADRANT)

    assert j in md.check_drift(process(QUARTER)).certificate.function.free_symbols
    assert md.check_ergodic(process(QUARTER)).status == "proved"
    assert md.check_drift(process(3 * QUARTER)).status == "undecided"


def test_rates_that_cells_cannot_hold_may_be_bounded_on_reals():
    up = sp.exp(-(j**2)) / 4
    moves = [(up, {i: i + 1, j: 1}), (1 - up, {i: i - when(1, i > 0), j: 0})]
    assert md.check_drift(md.RandomMap(moves, ranges=QUADRANT)).status == "proved"
