"""Compare decoders, and tune a rule's parameters."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import cache

from scipy import optimize

from markovdecon import progress
from markovdecon.analysis.estimation import at_snr_db, limit_ber
from markovdecon.analysis.optimum import optimal_causal_ber
from markovdecon.analysis.theory import analyze
from markovdecon.decoders.base import Decoder
from markovdecon.errors import AccuracyError, InputError, InvariantLawError
from markovdecon.model.system import System, checked_actual
from markovdecon.results.estimate import Basis, Estimate, is_upper_limit, plain_fields
from markovdecon.symbolic.exact import Seed, fixed_seed, real_number

_LOWEST_DB, _HIGHEST_DB, _WIDEST_DB = -20, 40, 8
# Two intervals at this level hold together at 95 %.
_EACH = 0.975


def _weaker(*estimates: Estimate) -> Basis:
    return "statistical" if any(e.basis == "statistical" for e in estimates) else "numerical"


def _require_decoders(*decoders: object) -> None:
    if not all(isinstance(decoder, Decoder) for decoder in decoders):
        raise InputError(f"this takes decoders, such as OneState(system), not {decoders!r}")


def required_snr_db(
    decoder: Decoder, ber: float, *, actual: System | None = None, symbols: int = 1_000_000, seed: Seed = None
) -> Estimate:
    """The SNR at which the limit BER is ``ber``.

    A decoder with no theory is simulated on ``symbols`` symbols. If it runs on another system, ``actual``,
    the SNR is that system's, and the decoder's σ keeps its ratio to the actual one.
    """
    _require_decoders(decoder)
    return _Waterfall.of(decoder, actual, symbols, fixed_seed(seed)).snr_for(ber)


class _Waterfall:
    """A limit BER as a function of the SNR, which is ``own`` for the system as it was given."""

    def __init__(self, own: float, ber_at: Callable[[float], Estimate]) -> None:
        self.own, self.at = own, cache(ber_at)

    @classmethod
    def of(cls, decoder: Decoder, actual: System | None, symbols: int, seed: int) -> "_Waterfall":
        own = checked_actual(decoder.system, actual).snr_db

        def ber_at(snr: float) -> Estimate:
            moved, system = (decoder, actual) if snr == own else at_snr_db(decoder, actual, snr)
            return limit_ber(moved, symbols, seed, _EACH, system)

        return cls(own, ber_at)

    @classmethod
    def best(cls, system: System, survivors: int) -> "_Waterfall":
        own = system.snr_db
        return cls(
            own, lambda snr: optimal_causal_ber(system if snr == own else system.at_snr_db(snr), survivors)
        )

    def snr_for(self, ber: float) -> Estimate:
        """The ends are SNRs at which the BER's own error bar is clear of the target."""
        if not 0 < real_number(ber, "ber") < 1:
            raise InputError(f"ber must be between 0 and 1, not {ber}")
        with progress.task(f"finding the SNR for a BER of {ber:.3g}") as finding:

            def at(snr: float) -> Estimate:
                finding.update(text=f"trying {snr:.7g} dB")
                return self.at(snr)

            def excess(snr: float) -> float:
                return math.log(max(at(snr).value, 1e-300) / ber)

            near = float(min(max(self.own, _LOWEST_DB), _HIGHEST_DB))
            step = 3.0 if excess(near) > 0 else -3.0
            while excess(near) * excess(near + step) > 0:
                near += step
                if not _LOWEST_DB <= near <= _HIGHEST_DB:
                    raise AccuracyError(
                        f"the BER does not reach {ber:g} between {_LOWEST_DB} and {_HIGHEST_DB} dB"
                    )
            slope = max(abs(excess(near + step) - excess(near)) / 3, 1e-9)

            def half_width_db(estimate: Estimate) -> float:
                """Roughly how many decibels an error bar spans on each side."""
                return max(estimate.width / max(estimate.upper, 1e-300) / slope / 2, 1e-7)

            tolerance = min(half_width_db(at(near)), half_width_db(at(near + step)), 0.03) / 10
            root = optimize.brentq(excess, near, near + step, xtol=tolerance)
            margins = [m for k in range(48) if (m := 1.25 * 1.5**k * half_width_db(at(root))) < _WIDEST_DB]
            lower = next((root - m for m in margins if at(root - m).lower > ber), None)
            upper = next((root + m for m in margins if at(root + m).upper < ber), None)
        if lower is None or upper is None:
            raise AccuracyError(
                f"the BER is not known well enough to say where it is {ber:g}; simulate more symbols"
            )
        return Estimate(root, lower, upper, _weaker(self.at(root), self.at(lower), self.at(upper)))


@dataclass(frozen=True)
class Comparison:
    """The limit BERs of two decoders, their ``ratio``, and how many more dB the first needs to reach
    ``at_ber``.
    """

    first: Estimate
    second: Estimate
    ratio: Estimate
    gap_db: Estimate
    at_ber: float

    def __repr__(self) -> str:
        return (
            f"BER {self.first} against {self.second}\nratio {self.ratio}\ngap {self.gap_db} dB at BER "
            f"{self.at_ber:.6g}"
        )

    def to_dict(self) -> dict[str, object]:
        """Plain numbers and text."""
        return plain_fields(self)


def compare(
    first: Decoder,
    second: Decoder | None = None,
    ber: float | None = None,
    *,
    actual: System | None = None,
    symbols: int = 1_000_000,
    seed: Seed = None,
    survivors: int = 2,
) -> Comparison:
    """Compare limit BERs on the decoders' own systems or on ``actual``, and the SNRs needed for ``ber``.

    By default ``ber`` is the first decoder's. A positive gap means that the second is better. Without a
    second decoder the first is compared with the best causal one, as ``optimal_causal_ber`` bounds it with so
    many ``survivors``.
    """
    decoders, number = [first] if second is None else [first, second], fixed_seed(seed)
    _require_decoders(*decoders)
    waterfalls = [_Waterfall.of(decoder, actual, symbols, number) for decoder in decoders]
    if second is None:
        waterfalls.append(_Waterfall.best(checked_actual(first.system, actual), survivors))
    a, b = (waterfall.at(waterfall.own) for waterfall in waterfalls)
    if not b.lower > 0:
        raise AccuracyError(f"the second BER, {b}, is too near 0 for a ratio")
    if ber is None and is_upper_limit(a):
        raise AccuracyError(
            f"the first BER is {a}, so it has no value at which to measure the gap: give one as ber, or "
            "simulate more symbols"
        )
    ratio = Estimate(
        a.value / b.value, a.lower / b.upper * (1 - 1e-15), a.upper / b.lower * (1 + 1e-15), _weaker(a, b)
    )
    target = a.value if ber is None else ber
    x, y = (waterfall.snr_for(target) for waterfall in waterfalls)
    return Comparison(
        a, b, ratio, Estimate(x.value - y.value, x.lower - y.upper, x.upper - y.lower, _weaker(x, y)), target
    )


@dataclass(frozen=True)
class Tuning:
    """The best ``parameters`` found, the ``decoder`` that has them, and its limit ``ber``."""

    parameters: dict[str, float]
    decoder: Decoder
    ber: Estimate

    def __repr__(self) -> str:
        return (
            f"{', '.join(f'{name} = {value:.6g}' for name, value in self.parameters.items())}: BER {self.ber}"
        )

    def to_dict(self) -> dict[str, object]:
        """Plain numbers and text."""
        return {"parameters": self.parameters, "ber": self.ber.to_dict()}


def _builder(decoder: Decoder | Callable[..., Decoder], names: list[str]) -> Callable[..., Decoder]:
    if not isinstance(decoder, Decoder):
        return decoder
    accepted = list(inspect.signature(type(decoder)).parameters)
    if unknown := [name for name in names if name not in accepted]:
        raise InputError(f"{type(decoder).__name__} has no parameter {unknown[0]}; it has {accepted[1:]}")
    if is_dataclass(decoder):
        return lambda **values: replace(decoder, **values)
    others = {name: getattr(decoder, name) for name in accepted if hasattr(decoder, name)}
    return lambda **values: type(decoder)(**others | values)


def tune(
    decoder: Decoder | Callable[..., Decoder],
    bounds: Mapping[str, tuple[float, float]],
    *,
    actual: System | None = None,
) -> Tuning:
    """Minimise the limit BER over the named parameters, each within its bounds.

    ``decoder`` is a rule decoder, or a function from those parameters to one. The search is local,
    from the best point of a coarse grid. Parameters at which the decoder loses track count as worst.
    The samples come from the system ``actual``, if that is given.
    """
    limits = [
        tuple(float(real_number(end, f"a bound of {name}")) for end in ends) for name, ends in bounds.items()
    ]
    if not limits or not all(len(ends) == 2 and ends[0] < ends[1] for ends in limits):
        raise InputError(f"bounds must map each parameter's name to (low, high), not {bounds!r}")
    build = _builder(decoder, list(bounds))

    def named(point: Iterable[float]) -> dict[str, float]:
        return {
            name: float(f"{min(max(x, low), high):.10g}")
            for name, x, (low, high) in zip(bounds, point, limits, strict=True)
        }

    found: dict[tuple[float, ...], Estimate | None] = {}

    def cost(point: Iterable[float]) -> float:
        parameters = named(point)
        if (key := tuple(parameters.values())) not in found:
            tuning.update(text=", ".join(f"{name} = {value:.6g}" for name, value in parameters.items()))
            try:
                found[key] = analyze(build(**parameters), actual=actual).ber()
            except (InvariantLawError, AccuracyError):
                found[key] = None
        return 1.0 if (ber := found[key]) is None else math.log(max(ber.value, 1e-300))

    with progress.task("tuning") as tuning:
        start = optimize.brute(cost, limits, Ns=7 if len(limits) == 1 else 3, finish=None).reshape(-1)
        options = _search_options(start.tolist(), limits, found[tuple(named(start).values())])
        best = named(optimize.minimize(cost, start, method="Nelder-Mead", bounds=limits, options=options).x)
    tuned = build(**best)
    return Tuning(best, tuned, found.get(tuple(best.values())) or analyze(tuned, actual=actual).ber())


def _search_options(
    start: list[float], limits: list[tuple[float, ...]], ber: Estimate | None
) -> dict[str, object]:
    """The first simplex, and tolerances that ask no more than the BER's error bar can tell."""
    widths = [high - low for low, high in limits]
    inward = [
        w / 10 * (1 if x < low + w / 2 else -1) for x, w, (low, _) in zip(start, widths, limits, strict=True)
    ]
    simplex = [start, *([x + step * (i == j) for j, x in enumerate(start)] for i, step in enumerate(inward))]
    relative_width = max(ber.width / ber.value if ber and ber.value else 0, 1e-9)
    # Near its minimum the BER is quadratic in the parameters.
    return {
        "xatol": max(math.sqrt(relative_width), 1e-4) * min(widths),
        "fatol": relative_width,
        "initial_simplex": simplex,
    }
