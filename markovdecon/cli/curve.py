"""``markovdecon curve``."""

import math
from argparse import Namespace
from collections.abc import Iterator

from markovdecon.analysis.curves import Curves, curve
from markovdecon.cli.building import actual_of, decoders_of, numbers, system_of
from markovdecon.cli.showing import check_outputs, write_outputs
from markovdecon.errors import InputError
from markovdecon.files.writing import as_json
from markovdecon.results.estimate import Estimate, is_upper_limit

MOST_POINTS = 10_000
_COLUMNS = ("value", "lower", "upper", "basis")


def _levels(text: str) -> list[float]:
    if ":" not in text:
        return numbers(text, "--snr-db")
    first, last, *rest = numbers(text.replace(":", ","), "--snr-db")
    step = rest[0] if rest else 1
    if len(rest) > 1 or not step or not 0 <= (last - first) / step < MOST_POINTS:
        raise InputError(
            f"--snr-db must be FIRST:LAST:STEP, with from 1 to {MOST_POINTS:,} points, not {text!r}"
        )
    return [round(first + k * step, 10) for k in range(math.floor((last - first) / step + 1e-9) + 1)]


def _rows(curves: Curves) -> Iterator[list[object]]:
    def cells(estimate: Estimate | None, ber: Estimate | None) -> list[object]:
        """Where the BER is only an upper limit, neither it nor its excess has a value."""
        value, *others = (estimate and getattr(estimate, column) for column in _COLUMNS)
        return [None if ber and is_upper_limit(ber) else value, *others]

    excess = ["excess", *(f"excess_{column}" for column in _COLUMNS[1:])] if curves.excess else []
    yield ["decoder", "snr_db", "ber", *_COLUMNS[1:], *excess]
    for name, bers in curves.bers.items():
        gaps = curves.excess.get(name, [None] * len(bers))
        for snr, ber, gap in zip(curves.snr_db, bers, gaps, strict=True):
            yield [name, snr, *cells(ber, ber), *cells(gap, ber)[: len(excess)]]


def run(options: Namespace) -> None:
    given = options.decoder or ["one-state", "two-states", "causal-bcjr"]
    names = list(dict.fromkeys(name.strip() for entry in given for name in entry.split(",")))
    system = system_of(options, needs_noise=False)
    decoders, levels = decoders_of(names, system, options.param), _levels(options.snr_db)
    check_outputs(options)
    curves = curve(
        dict(zip(names, decoders, strict=True)),
        levels,
        options.length,
        actual=actual_of(options, system),
        symbols=options.symbols,
        seed=options.seed,
        optimum=options.optimum,
    )
    print(as_json(curves.to_dict()) if options.json else curves)
    write_outputs(
        options.output, curves.to_dict, lambda: _rows(curves), lambda plots, ax: plots.plot_curves(curves, ax)
    )
