"""Error rates over a range of SNRs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product

from markovdecon.analysis.estimation import at_snr_db, derived_ber, estimate_limit
from markovdecon.analysis.optimum import optimal_causal_ber
from markovdecon.analysis.simulation import simulate
from markovdecon.decoders.base import Decoder
from markovdecon.errors import InputError, InvariantLawError
from markovdecon.model.system import System, checked_actual
from markovdecon.progress import task
from markovdecon.results.estimate import Basis, Estimate, as_upper_limit, is_upper_limit
from markovdecon.results.tables import html_table, text_table
from markovdecon.symbolic.exact import Seed, fixed_seed, real_number, whole_number

OPTIMUM = "optimum"


@dataclass(frozen=True)
class Curves:
    """``bers[name][k]`` is a decoder's BER at ``snr_db[k]``, or None where it has no limit.

    It is that of messages of ``length`` symbols, or the limit if that is None. If the optimum was asked for,
    ``bers["optimum"]`` bounds the best causal BER, and ``excess[name][k]`` is a decoder's BER less that.
    """

    snr_db: tuple[float, ...]
    bers: dict[str, tuple[Estimate | None, ...]]
    length: int | None
    seed: int
    excess: dict[str, tuple[Estimate | None, ...]] = field(default_factory=dict)

    def _table(self) -> list[list[str]]:
        columns = {name: [str(ber or "no limit") for ber in bers] for name, bers in self.bers.items()}
        for name, gaps in self.excess.items():
            columns[f"{name} - {OPTIMUM}"] = list(map(_excess_text, self.bers[name], gaps))
        rows = ([f"{snr:g}", *(cells[k] for cells in columns.values())] for k, snr in enumerate(self.snr_db))
        return [["SNR (dB)", *columns], *rows]

    def __repr__(self) -> str:
        return text_table(self._table())

    def _repr_html_(self) -> str:
        return html_table(self._table())

    def to_dict(self) -> dict[str, object]:
        """Plain numbers and text, with one entry of ``"points"`` for each decoder and SNR."""
        points = [
            {"decoder": name, "snr_db": snr, "ber": _plain(bers[k])}
            | ({"excess": _plain(self.excess[name][k])} if name in self.excess else {})
            for name, bers in self.bers.items()
            for k, snr in enumerate(self.snr_db)
        ]
        return {"length": self.length, "seed": self.seed, "points": points}


def _excess_text(ber: Estimate | None, excess: Estimate | None) -> str:
    if ber is None or excess is None:
        return "no limit"
    return as_upper_limit(excess) if is_upper_limit(ber) else str(excess)


def _plain(estimate: Estimate | None) -> dict[str, object] | None:
    return estimate.to_dict() if estimate else None


def _named(decoders: Mapping[str, Decoder] | Iterable[Decoder] | Decoder) -> dict[str, Decoder]:
    """Decoders that would share a name are numbered."""
    if isinstance(decoders, Mapping):
        listed, names = list(decoders.values()), list(map(str, decoders))
    else:
        listed = list(decoders) if isinstance(decoders, Iterable) else [decoders]
        names = [type(decoder).__name__ for decoder in listed]
    if not listed or not all(isinstance(decoder, Decoder) for decoder in listed):
        raise InputError(f"curve takes a list or a dict of decoders, not {decoders!r}")
    distinct = [
        name if names.count(name) == 1 else f"{name} {names[: k + 1].count(name)}"
        for k, name in enumerate(names)
    ]
    return dict(zip(distinct, listed, strict=True))


def _point(
    decoder: Decoder, actual: System | None, length: int | None, symbols: int, seed: int, snr_db: float
) -> Estimate | None:
    decoder, actual = at_snr_db(decoder, actual, snr_db)
    try:
        if found := derived_ber(decoder, length, actual):
            return found
    except InvariantLawError:
        return None
    if length is None:
        return estimate_limit(decoder, symbols, seed, actual=actual)
    return simulate(decoder, max(symbols // length, 1), length, seed, actual=actual).ber


def curve(
    decoders: Mapping[str, Decoder] | Iterable[Decoder],
    snr_db: Iterable[float],
    length: int | None = None,
    *,
    actual: System | None = None,
    symbols: int = 500_000,
    seed: Seed = None,
    optimum: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Curves:
    """Each decoder's BER as σ is varied: analytic where possible, else simulated on ``symbols`` symbols.

    If the decoders run on another system, ``actual``, the SNRs are that system's, and each decoder's σ keeps
    its ratio to the actual one. ``progress`` is called with the points done and their total.
    With ``optimum``, a number of survivors for ``optimal_causal_ber``, the best causal BER is bounded too.
    """
    named, number = _named(decoders), fixed_seed(seed)
    levels = tuple(float(real_number(snr, "snr_db")) for snr in snr_db)
    length = None if length is None else whole_number(length, "length", 1)
    symbols = whole_number(symbols, "symbols", 1000)
    points: dict[str, Callable[[float], Estimate | None]] = {
        name: partial(_point, decoder, actual, length, symbols, number) for name, decoder in named.items()
    }
    if optimum is not None:
        system = _common_system(named, actual, length)
        points = {OPTIMUM: lambda snr: optimal_causal_ber(system.at_snr_db(snr), optimum), **points}
    bers: dict[str, tuple[Estimate | None, ...]] = dict.fromkeys(points, ())
    with task("sweeping", total := len(points) * len(levels)) as sweeping:
        for done, (name, snr) in enumerate(product(points, levels)):
            sweeping.update(done, text=f"{name} at {snr:g} dB")
            if progress:
                progress(done, total)
            bers[name] += (points[name](snr),)
    excess = {name: tuple(map(_excess, bers[name], bers[OPTIMUM])) for name in named if optimum is not None}
    return Curves(levels, bers, length, number, excess)


def _common_system(named: dict[str, Decoder], actual: System | None, length: int | None) -> System:
    """The one system whose optimum the decoders are measured against."""
    first, *others = (checked_actual(decoder.system, actual).at_snr_db(0) for decoder in named.values())
    if length is not None or OPTIMUM in named:
        raise InputError(
            f"the optimum is a limit, so give no length with it, and name no decoder {OPTIMUM!r}"
        )
    if any(other != first for other in others):
        raise InputError("the decoders are built for different systems: name the one to run on as actual")
    return first


def _excess(ber: Estimate | None, best: Estimate | None) -> Estimate | None:
    if ber is None or best is None:
        return None
    basis: Basis = "statistical" if "statistical" in (ber.basis, best.basis) else "numerical"
    return Estimate(ber.value - best.value, ber.lower - best.upper, ber.upper - best.lower, basis)
