"""The proofs on cells, worded. Each inequality is also evaluated directly at some states."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, product

import sympy as sp

from markovdecon.checks.claims import ACCESSIBLE, APERIODIC, DRIFT, IRREDUCIBLE, MAY_STAY, MINORISED, RETURNS
from markovdecon.checks.lyapunov.recurrence import RecurrenceCertificate, TransienceCertificate
from markovdecon.checks.networks import lyapunov, obstructions, templates
from markovdecon.checks.networks.kernel import Network
from markovdecon.checks.networks.lyapunov import NetworkCertificate, OutwardDrift
from markovdecon.checks.networks.matrix import HAS_RECURRENT_STATE
from markovdecon.checks.networks.polyhedra import Polyhedron, Vector, dot
from markovdecon.checks.networks.polynomials import fraction, least_coefficients
from markovdecon.checks.networks.probing import breaking_state
from markovdecon.checks.networks.reachability import reachability_of
from markovdecon.checks.networks.walks import map_of
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.reachability.small_sets import NEVER_STAYS, Minorisation, proved_minorisation
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import State
from markovdecon.symbolic.time_limits import remembered

# The states at which a certificate is tried, and the corners and the states around each that give a period.
_MOST_PROBES, _MOST_CORNERS, _MOST_NEAR = 120, 30, 400
# The cells that are tried as a way out. Each takes a pass over all the others.
_MOST_WEDGES = 8
# A longer V would bury the reason.
_MOST_LETTERS = 120


def _unknown(claim: str, network: Network, lack: str) -> Verdict:
    gap = network.steps[1]
    return Verdict(claim, "undecided", f"The check could not be made: {gap}." if gap else lack)


def irreducibility(network: Network) -> Verdict:
    graphs = reachability_of(network)
    if apart := next(obstructions.never_reaching(graphs), None):
        first, second = witness = network.written(apart.first), network.written(apart.second)
        reason = f"From {first}, the state {second} cannot be reached: {apart.cause}."
        return Verdict(IRREDUCIBLE, "refuted", reason, witness=witness)
    if not graphs.inward or not graphs.outward:
        return _unknown(
            IRREDUCIBLE, network, "No paths were found that join all the states, and no closed set."
        )
    reason = (
        f"Every state reaches {network.written(graphs.inward.root)} and is reached from there, by induction "
        f"along {len(graphs.inward.paths) + len(graphs.outward.paths)} paths."
    )
    return Verdict(IRREDUCIBLE, "proved", reason)


def accessibility(network: Network) -> Verdict:
    graphs = reachability_of(network)
    if apart := next(obstructions.never_meeting(graphs), None):
        first, second = witness = network.written(apart.first), network.written(apart.second)
        reason = f"Paths from {first} and from {second} never meet: {apart.cause}."
        return Verdict(ACCESSIBLE, "refuted", reason, witness=witness)
    if not graphs.inward:
        return _unknown(ACCESSIBLE, network, "No state was found that all others reach.")
    root, paths = network.written(graphs.inward.root), len(graphs.inward.paths)
    reason = f"Every state reaches {root}, by induction along {paths} paths."
    return Verdict(ACCESSIBLE, "proved", reason)


def aperiodicity(network: Network) -> Verdict:
    graphs = reachability_of(network)
    if graphs.can_always_stay():
        return Verdict(APERIODIC, "proved", "Every state can stay where it is.")
    if colouring := obstructions.cyclic_colouring(network):
        (colours, colour), state = colouring, network.written(graphs.corners[0])
        reason = f"Each step adds 1 to {colour} modulo {colours}, so each period is a multiple of {colours}."
        return Verdict(APERIODIC, "refuted", reason, witness=state)
    period = 0
    for state in graphs.recurrent_corners(_MOST_CORNERS):
        if (period := math.gcd(period, graphs.forward.period_near(state, _MOST_NEAR))) == 1:
            reason = f"Every state reaches {network.written(state)}, whose cycles have coprime lengths."
            return Verdict(APERIODIC, "proved", reason)
    return _unknown(APERIODIC, network, "No cycles of coprime lengths were found that all states reach.")


def minorisation(network: Network) -> Verdict:
    if obstructions.cyclic_colouring(network):
        return NEVER_STAYS
    for step in network.steps[0]:
        rows = map_of(step) if len(step.cell.moduli) == network.size + 1 else None
        for point in step.cell.corners() if rows else ():
            if tuple(dot(row, point) for row in rows or ()) == point:
                state, scope = network.written(point), network.scope(step.cell)
                chance = scope.with_positive_bottom(step.chance)
                (least,), (most,) = (
                    least_coefficients(x, [point]).values() for x in (chance.top, -chance.bottom)
                )
                if least > 0:
                    return proved_minorisation(Minorisation([state], state, sp.S(fraction(least / -most))))
    return _unknown(MINORISED, network, "No state was shown to stay where it is.")


def recurrent_state(network: Network) -> Verdict:
    """For a finite space."""
    root = (descent := reachability_of(network).inward) and network.written(descent.root)
    return Verdict(MAY_STAY, "refuted" if descent else "undecided", HAS_RECURRENT_STATE, witness=root)


def _probes(network: Network, cells: tuple[Polyhedron, ...], more: list[Vector]) -> list[State]:
    inner = (cell.inner_point(depth) for depth in (3, 10**9) for cell in cells)
    points = list(
        dict.fromkeys(
            chain(filter(network.is_state, more), *(cell.corners() for cell in cells), filter(None, inner))
        )
    )
    return list(map(network.state, points[:: 1 + len(points) // _MOST_PROBES]))


def _unless_broken(verdict: Verdict, network: Network, broken: State | None) -> Verdict:
    if broken is None:
        return verdict
    place = network.form.notation.describe_state(broken)
    return Verdict(
        verdict.claim, "undecided", f"A certificate was found, but it fails when evaluated at {place}."
    )


def _breaking_drift(network: Network, found: NetworkCertificate) -> State | None:
    def most(state: State) -> sp.Expr:
        point = network.space.point(state)
        return found.b * all(int(point[x]) in span for x, span in found.ranges.items()) - found.epsilon

    sides = {
        k: (span.start - 1, span.start, span.stop - 1, span.stop)
        for k, x in network.unbounded.items()
        for span in [found.ranges[x]]
    }
    edges = product(*(sides.get(k, (x,)) for k, x in enumerate(network.orthants[0].vertices[0])))
    probes = _probes(network, found.cells, list(islice(edges, 1000)))
    return breaking_state(network.form, found.function, probes, most)


def _named(function: sp.Expr) -> str:
    return f"V = {function}" if len(str(function)) <= _MOST_LETTERS else "the V in the certificate"


def _box(found: NetworkCertificate) -> str:
    walls = ", ".join(f"{span.start} ≤ {x} ≤ {span.stop - 1}" for x, span in found.ranges.items())
    return f"{{{walls}}}" if walls else "all the states"


def _proved_drift(network: Network, found: NetworkCertificate, written: sp.Expr) -> Verdict:
    reason = (
        f"For {_named(written)}: ΔV ≤ -ε + b·1_C everywhere, with ε = {found.epsilon}, b = {found.b} and "
        f"C = {_box(found)}, in exact arithmetic on cells."
    )
    verdict = Verdict(DRIFT, "proved", reason, replace(found, function=written))
    return _unless_broken(verdict, network, _breaking_drift(network, found))


def _along(network: Network, line: lyapunov.HalfLine) -> tuple[object, str]:
    """A state far along a half-line, and the half-line in words."""
    first, second, far = map(network.written, line)
    return far, f"along the line from {first} through {second}"


def given_drift(network: Network, function: GivenFunction, epsilon: sp.Expr | None) -> Verdict:
    formula, written = function
    if not lyapunov.is_bounded_below(network, formula):
        if line := lyapunov.sinking_line(network, formula):
            state, along = _along(network, line)
            return Verdict(
                DRIFT,
                "refuted",
                f"V = {written} is not bounded below: it tends to -∞ {along}.",
                witness=state,
            )
        return Verdict(DRIFT, "undecided", f"V = {written} was not shown to be bounded below.")
    if found := lyapunov.prove_drift(network, formula, epsilon):
        return _proved_drift(network, found, written)
    if line := lyapunov.failing_line(network, formula, epsilon):
        (state, along), bound = (
            _along(network, line),
            f"exceeds -{epsilon}" if epsilon else "is not negative, or tends to 0,",
        )
        reason = f"For V = {written}, ΔV {bound} far out {along}, so no finite C will do."
        return Verdict(DRIFT, "refuted", reason, witness=state)
    return Verdict(DRIFT, "undecided", f"For V = {written}, no bound on ΔV was sharp enough.")


def _first_drift(network: Network, functions: Iterator[sp.Expr]) -> NetworkCertificate | None:
    bounded = (function for function in functions if lyapunov.is_bounded_below(network, function))
    return next(filter(None, (lyapunov.prove_drift(network, function, None) for function in bounded)), None)


@remembered(16)
def _searched(network: Network) -> NetworkCertificate | OutwardDrift | None:
    return (
        _first_drift(network, templates.falling_functions(network, templates.PLAIN_DEGREES))
        or _first_escape(network)
        or _first_drift(network, templates.falling_functions(network, templates.HIGH_DEGREES))
    )


def _first_escape(network: Network) -> OutwardDrift | None:
    """One with a gain, if there is one."""
    tries = chain(
        ((function,) for function in templates.rising_functions(network, strictly=True)),
        islice(templates.widening_cells(network), _MOST_WEDGES),
        ((function,) for function in templates.rising_functions(network, strictly=False)),
    )
    with suppress(AnalysisError):
        return next(filter(None, (lyapunov.prove_escape(network, functions) for functions in tries)), None)
    return None


def searched_drift(network: Network, epsilon: sp.Expr | None) -> Verdict:
    found = _searched(network)
    if isinstance(found, NetworkCertificate):
        found = found.scaled_to(epsilon) if epsilon else found
        return _proved_drift(network, found, network.form.notation.written_function(found.function))
    if found:
        reason = f"No V exists: {_rise(network, found)}, so the mean time to return is infinite."
        verdict = Verdict(DRIFT, "refuted", reason, witness=network.written(found.state))
        return _unless_broken(verdict, network, _breaking_escape(network, found))
    # This raises the reason why no mean could be taken, if that was the trouble.
    network.changes(tuple(network.unbounded.values()))
    return Verdict(DRIFT, "undecided", "No polynomial V of low degree works; give one.")


def _region(network: Network, found: OutwardDrift) -> sp.Basic:
    return sp.And(*(network.formula(x) >= found.start for x in found.headings if found.start is not None))


def _rise(network: Network, found: OutwardDrift) -> str:
    where = "everywhere" if found.start is None else f"where {_region(network, found)}"
    return f"the mean change of {' and of '.join(map(str, found.functions))} is at least {found.gain} {where}"


def _breaking_escape(network: Network, found: OutwardDrift) -> State | None:
    walls = [(-found.start, *x[1:]) for x in found.headings if found.start is not None]
    cells = tuple(filter(None, (cell.where(*walls) for cell, _ in network.changes(found.functions))))
    probes, most = _probes(network, cells, [found.state]), -sp.S(found.gain)
    broken = (breaking_state(network.form, -function, probes, lambda _: most) for function in found.functions)
    return next(filter(None, broken), None)


def staying_away(network: Network, function: GivenFunction | None) -> Verdict:
    found: NetworkCertificate | OutwardDrift | None = None
    with suppress(AnalysisError):
        found = function and lyapunov.prove_escape(network, (function.formula,))
    if not (isinstance(found, OutwardDrift) and found.gain):
        found = _searched(network)
    if not (isinstance(found, OutwardDrift) and found.gain):
        return Verdict(MAY_STAY, "undecided", "No linear function shows it.")
    least = network.form.notation.written_function(sp.Min(*found.functions, evaluate=False))
    side = 1 if max(found.headings[0]) > 0 else -1
    certificate = TransienceCertificate(least, _region(network, found), sp.S(found.gain), (side,))
    verdict = Verdict(MAY_STAY, "proved", f"In exact arithmetic, {_rise(network, found)}.", certificate)
    return _unless_broken(verdict, network, _breaking_escape(network, found))


def given_return(network: Network, function: GivenFunction) -> Verdict:
    formula, written = function
    if lyapunov.tends_to_infinity(network, formula) and (
        found := lyapunov.prove_drift(network, formula, sp.S.Zero)
    ):
        reason = f"V = {written} tends to ∞, and ΔV ≤ 0 outside {_box(found)}, in exact arithmetic."
        verdict = Verdict(RETURNS, "proved", reason, RecurrenceCertificate(written, ~found.region))
        return _unless_broken(verdict, network, _breaking_drift(network, found))
    return Verdict(RETURNS, "undecided", f"V = {written} was not shown to tend to ∞ and not to rise.")
