"""Certificates evaluated directly, at states chosen to break them.

This shares no code with the provers, so a fault in one of their shortcuts shows here as a contradiction.
Passing proves nothing by itself.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress

import sympy as sp

from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.space import Phase
from markovdecon.markov.drift import DriftCertificate
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.probing import Probe, Prober
from markovdecon.symbolic.direct import MP, Real, constant
from markovdecon.symbolic.time_limits import remembered

# Draws of the noise: more are taken only while the claim seems to fail.
_DRAWS = (6, 48, 768)
# A share of V that covers rounding, and the values of a random count that are left out.
_ROUNDING = 1e-28


def unless_broken(verdict: Verdict, kernel: DescribedForm, broken: Probe | None) -> Verdict:
    """The verdict, if no state contradicts its certificate."""
    if broken is None:
        return verdict
    place = kernel.notation.describe_state(broken.state())
    return Verdict(
        verdict.claim, "undecided", f"A certificate was found, but it fails when evaluated at {place}."
    )


@remembered(32)
def breaking_drift(kernel: DescribedForm, found: DriftCertificate) -> Probe | None:
    """A state at which V is undefined, or ΔV exceeds its bound. The certificate is in the coordinates."""
    if kernel.parameters:
        return None
    prober, function, edges = Prober(kernel), found.function, (found.levels[0], found.levels[-1])

    def breaks(probe: Probe) -> bool:
        if (now := prober.value(function, probe)) is None:
            return True
        bound = constant(found.b) * (edges[0] <= probe.level <= edges[1]) - constant(found.epsilon)

        def rise(landing: Probe) -> Real | None:
            return None if (then := prober.value(function, landing)) is None else then - now

        return exceeds(prober, probe, rise, bound + _ROUNDING * (1 + abs(now)))

    return _first(lambda: prober.critical_states(function, levels=edges, most=_most_states(kernel)), breaks)


def breaking_minorisation(
    kernel: DescribedForm,
    phase: Phase,
    level: int,
    sources: Iterable[float],
    target: Iterable[float],
    least: sp.Expr,
) -> Probe | None:
    """A state of the small set from which less than ``least`` of the mass lands where ν lies.

    ``sources`` and ``target`` are the ends of intervals of the memory, and empty if there is none.
    """
    prober, starts, ends = Prober(kernel), list(map(MP.mpf, sources)), list(target)
    memories = [(x,) for x in (*starts, sum(starts) / 2)] if starts else [()]

    def missed(landing: Probe) -> Real:
        inside = all(ends[0] <= x <= ends[1] for x in landing.reals)
        return MP.mpf(not (inside and (landing.phase, landing.level) == (phase, level)))

    def breaks(probe: Probe) -> bool:
        return exceeds(prober, probe, missed, 1 - constant(least) + MP.mpf(_ROUNDING))

    return _first(lambda: [Probe(phase, reals, level) for reals in memories], breaks)


def _most_states(kernel: DescribedForm) -> int:
    return 24 if kernel.space.real else 400


def _first(probes: Callable[[], list[Probe]], breaks: Callable[[Probe], bool]) -> Probe | None:
    # A function that mpmath lacks leaves the proof to stand alone.
    with suppress(AnalysisError):
        return next(filter(breaks, probes()), None)
    return None


def exceeds(prober: Prober, probe: Probe, function: Callable[[Probe], Real | None], bound: Real) -> bool:
    """Whether the mean of a function after one step is above a bound, by more than the quadrature explains.

    What the moves leave over is the probability of staying put, and there the function counts as 0.
    """
    for count in _DRAWS:
        mean, is_sampled, scale = MP.zero, False, MP.zero
        for chance, landings in prober.outcomes(probe, prober.draws(count)):
            if chance is None or any(landing is None for landing in landings):
                # At an end where a formula is undefined, the kernel is a limit.
                return False
            values = [value for landing in landings if landing and (value := function(landing)) is not None]
            if len(values) < len(landings):
                return True
            mean += chance * sum(values) / max(len(values), 1)
            is_sampled, scale = is_sampled or len(values) > 1, max([scale, *map(abs, values)])
        if mean <= bound or not is_sampled:
            return bool(mean > bound)
    # What the draws pass over, a rare jump included, has little mass.
    sideways = (
        function(Probe(probe.phase, probe.reals, probe.level + j * prober.kernel.reach)) for j in (-1, 1)
    )
    scale = max([scale, *(abs(value) for value in sideways if value is not None)])
    return bool(mean > bound + 16 * scale / _DRAWS[-1])
