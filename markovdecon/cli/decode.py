"""``markovdecon decode``."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovdecon.analysis.fitting import Fit, fit, misfits
from markovdecon.cli.building import decoder_of, system_of
from markovdecon.cli.showing import check_outputs, tell, write_outputs
from markovdecon.decoders.base import Decoder
from markovdecon.errors import AnalysisError, InputError, RuleError
from markovdecon.files.signals import Choice, arriving, signal_in
from markovdecon.files.text import Document
from markovdecon.files.writing import as_json

_MOST_LISTED = 60


@dataclass(frozen=True, eq=False)
class _Decoded:
    decoder: Decoder
    fitted: Fit | None
    samples: np.ndarray
    inputs: np.ndarray
    staircase: np.ndarray
    posterior: np.ndarray | None
    warnings: list[str]


def run(options: Namespace) -> None:
    decoder = decoder_of(options, system_of(options, needs_noise=not options.fit))
    plain = (options.channel, options.encoder, options.source, options.snr_db) == (
        "gaussian",
        "integrator",
        "bernoulli",
        None,
    )
    if options.fit and not plain:
        raise InputError(
            "--fit is for bits, the integrator and Gaussian noise, and takes --sigma rather than --snr-db"
        )
    check_outputs(options)
    document, choice = (
        Document(options.file, options.encoding, options.decimal),
        Choice(options.column, options.row, options.traces),
    )
    if (
        options.file == "-"
        and decoder.delay is not None
        and not (options.json or options.fit or options.output)
    ):
        samples, chunks = arriving(document, choice)
    else:
        samples, chunks = signal_in(document.read(), document, choice), iter(())
    for note in document.notes:
        tell(f"{document.name}: {note}")
    if samples is None:
        _stream(decoder, chunks)
        return
    traces = [_decoded(decoder, trace, options) for trace in np.atleast_2d(samples)]
    for number, trace in enumerate(traces, 1):
        for warning in trace.warnings:
            tell(f"warning: {f'in trace {number}, ' * (len(traces) > 1)}{warning}")
    if options.json:
        print(as_json(_data(traces)))
    elif options.file == "-" and not (options.output or options.fit):
        print(
            "\n".join(
                " ".join(map(str, row)) for row in np.transpose([trace.inputs for trace in traces]).tolist()
            )
        )
    else:
        print(
            "\n".join(
                f"{f'trace {k}: ' * (len(traces) > 1)}{_summary(trace)}" for k, trace in enumerate(traces, 1)
            )
        )
    write_outputs(
        options.output,
        lambda: _data(traces),
        lambda: _rows(traces),
        lambda plots, ax: _draw(traces, plots, ax),
    )


def _stream(decoder: Decoder, chunks: Iterator[np.ndarray]) -> None:
    stream = decoder.stream()
    for chunk in chunks:
        print("".join(f"{symbol}\n" for symbol in stream.push(chunk).tolist()), end="", flush=True)
    print("".join(f"{symbol}\n" for symbol in stream.flush().tolist()), end="")


def _decoded(decoder: Decoder, samples: np.ndarray, options: Namespace) -> _Decoded:
    fitted = (
        fit(samples, sigma=options.sigma, tau=options.tau, start=options.start, p_one=options.p_one)
        if options.fit
        else None
    )
    decoder = decoder_of(options, fitted.system) if fitted else decoder
    inputs, posterior = np.asarray(decoder.decode(samples)), None
    if options.json or options.output:
        try:
            posterior = decoder.posterior(samples)
        except (AnalysisError, RuleError) as error:
            if "no posterior" not in str(error):
                raise
    return _Decoded(
        decoder,
        fitted,
        samples,
        inputs,
        decoder.system.encoder.encode(inputs),
        posterior,
        misfits(decoder.system, samples),
    )


def _summary(trace: _Decoded) -> str:
    places = np.flatnonzero(trace.inputs)
    listed = ", ".join(map(str, places[:_MOST_LISTED])) + ", ... (--output or --json gives all)" * (
        len(places) > _MOST_LISTED
    )
    kind = "ones" if trace.decoder.system.source.levels == (0, 1) else "symbols other than 0"
    text = (
        f"{len(trace.samples):,} samples, {len(places):,} {kind}"
        + f", at the indices (from 0) {listed}" * bool(len(places))
    )
    if fitted := trace.fitted:
        text += (
            f"\n  fitted: --sigma {fitted.sigma:.4g} --tau {fitted.tau:.6g} --start {fitted.start:.6g} "
            f"--p-one {fitted.p_one:.3g}"
        )
    return text


def _data(traces: list[_Decoded]) -> dict[str, Any]:
    """With several traces, each entry is a list over them."""
    entries = {
        name: [None if (x := getattr(t, name)) is None else x.tolist() for t in traces]
        for name in ("inputs", "staircase", "posterior")
    }
    entries |= {
        "fit": [t.fitted and t.fitted.to_dict() for t in traces],
        "warnings": [t.warnings for t in traces],
    }
    return entries if len(traces) > 1 else {name: values[0] for name, values in entries.items()}


def _rows(traces: list[_Decoded]) -> Iterator[Any]:
    first = traces[0]
    levels = first.decoder.system.source.levels
    soft = (
        []
        if first.posterior is None
        else ["posterior"]
        if len(levels) == 2
        else [f"posterior_{level}" for level in levels]
    )
    yield ["trace", "index", "sample", "input", "staircase", *soft]
    for number, trace in enumerate(traces, 1):
        columns = [
            trace.samples,
            trace.inputs,
            trace.staircase,
            *([] if trace.posterior is None else np.atleast_2d(trace.posterior.T)),
        ]
        yield from (
            (number, index, *row)
            for index, row in enumerate(zip(*(column.tolist() for column in columns), strict=True))
        )


def _draw(traces: list[_Decoded], plots: Any, ax: Any) -> None:
    for trace in traces:
        plots.plot_trace(trace.decoder, trace.samples, ax)
    if len(traces) > 1:
        ax.legend(ax.lines[1::2], [f"trace {number}" for number in range(1, len(traces) + 1)])
