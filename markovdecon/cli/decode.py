"""``markovdecon decode``."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from markovdecon import progress
from markovdecon.cli.building import decoders_of, system_of
from markovdecon.cli.decoded import Decoded, data_of, draw, rows_of, summary_of
from markovdecon.cli.fit import check_fit_options, fitted_to
from markovdecon.cli.options.decode import AUTOMATIC
from markovdecon.cli.showing import check_outputs, tell, write_outputs
from markovdecon.decoders.base import Decoder, runs_compiled
from markovdecon.decoders.optimal import TrellisDecoder, start_of
from markovdecon.errors import AnalysisError, InputError, RuleError
from markovdecon.files.signals import TablePart, arriving, signal_in
from markovdecon.files.text import Document
from markovdecon.files.writing import as_json, check_destination
from markovdecon.fitting.reconstruction import Reconstruction, can_reconstruct, reconstruct
from markovdecon.fitting.recording import checked_recording
from markovdecon.model.encoders import UNKNOWN_START
from markovdecon.model.sources import level_array
from markovdecon.model.system import System, system_trellis

# Where only decisions are printed, the system is checked against no more samples than these.
_CHECKED = 200_000


def run(options: Namespace) -> None:
    # An unknown start concerns the decoder, and not the system. A fit finds that of other encoders.
    options.is_mid_stream = options.start == UNKNOWN_START and (not options.fit or "fir" in options.encoder)
    options.start = None if options.start == UNKNOWN_START else options.start
    # The decoder is built before the file is read, so that a mistake in the options shows at once.
    decoder = _decoder(options, check_fit_options(options) or system_of(options))
    check_outputs(options)
    for path in options.output if options.known else []:
        check_destination(path, [path.suffix.lower()], [options.known])
    document = Document(options.file, options.encoding, options.decimal)
    choice = TablePart(options.column, options.row, options.traces, gaps=options.gaps, header=options.header)
    is_filter = options.file == "-" and not (options.json or options.fit or options.output)
    has_known = options.known or options.known_column
    if is_filter and decoder.delay is not None and not (options.gaps or has_known):
        (samples, chunks), known = arriving(document, choice), None
    else:
        content = document.read()
        samples, chunks = signal_in(content, document, choice), iter(())
        known = _known_inputs(options, content, document) if has_known else None
    _tell_notes(document)
    if samples is None:
        _stream(decoder, chunks)
        _tell_notes(document)
        return

    traces = [
        _decoded(decoder, trace, known, options, is_filter)
        for trace in progress.track(np.atleast_2d(samples), "decoding")
    ]
    for number, trace in enumerate(traces, 1):
        for warning in trace.warnings:
            tell(f"warning: in trace {number}, {warning}" if len(traces) > 1 else f"warning: {warning}")
    if options.json:
        print(as_json(data_of(traces, document.selection)))
    elif is_filter:
        by_sample = np.transpose([trace.inputs for trace in traces]).tolist()
        print("\n".join(" ".join(map(str, symbols)) for symbols in by_sample))
    else:
        print(summary_of(traces, document.selection))
    write_outputs(
        options.output,
        lambda: data_of(traces, document.selection),
        lambda: rows_of(traces),
        lambda plots, ax: draw(traces, ax),
    )


def _tell_notes(document: Document) -> None:
    while document.notes:
        tell(f"{document.name}: {document.notes.pop(0)}")


def _known_inputs(options: Namespace, content: bytes, recording: Document) -> np.ndarray:
    """From their own file, or from another column of the recording's ``content``."""
    if options.known == "-" == options.file:
        raise InputError("standard input cannot hold two files; --known-column alone reads a column of it")
    document = Document(options.known or options.file, options.encoding, options.decimal)
    choice = TablePart(
        options.known_column, gaps=True, partial=True, header=None if options.known else options.header
    )
    known = signal_in(document.read() if options.known else content, document, choice)
    if not options.known and document.selection == recording.selection:
        raise InputError(
            f"{document.selection} cannot be both samples and inputs; name the former with --column"
        )
    tell(f"{document.name}: {int((~np.isnan(known)).sum()):,} known inputs, from {document.selection}")
    return known


def _decoder_name(options: Namespace, system: System) -> str:
    if options.decoder != AUTOMATIC:
        return options.decoder
    return "smoother" if can_reconstruct(system) and system_trellis(system).pole != 1 else "bcjr"


def _decoder(options: Namespace, system: System) -> Decoder:
    decoder = decoders_of([name := _decoder_name(options, system)], system, options.param)[0]
    if not options.is_mid_stream:
        return decoder
    if not isinstance(decoder, TrellisDecoder):
        raise InputError(f"{name} needs to know the start; bcjr, causal-bcjr, viterbi and smoother do not")
    return decoders_of([name], system, [*options.param, f"start={UNKNOWN_START}"])[0]


def _stream(decoder: Decoder, chunks: Iterator[np.ndarray]) -> None:
    stream = decoder.stream()
    for chunk in chunks:
        print("".join(f"{symbol}\n" for symbol in stream.push(chunk).tolist()), end="", flush=True)
    print("".join(f"{symbol}\n" for symbol in stream.flush().tolist()), end="")


def _decoded(
    decoder: Decoder, samples: np.ndarray, known: np.ndarray | None, options: Namespace, is_filter: bool
) -> Decoded:
    fitted = fitted_to(samples, known, options) if options.fit else None
    decoder = _decoder(options, fitted.system) if fitted else decoder
    warnings, estimate, sound = list(fitted.warnings) if fitted else [], None, samples.copy()
    if can_reconstruct(decoder.system):
        part = slice(_CHECKED if is_filter else None)
        sound[list(fitted.outliers if fitted else ())] = np.nan
        known_part = None if known is None else known[part]
        estimate = reconstruct(
            decoder.system, sound[part], inputs=known_part, gaps=True, start=start_of(decoder)
        )
        warnings += estimate.warnings
        outliers = [*estimate.outliers, *(fitted.outliers if fitted else ())]
        estimate = replace(estimate, outliers=tuple(sorted(outliers)))
        # A decoder that may need every sample gets the estimated output in an outlier's place.
        skips_gaps = isinstance(decoder, TrellisDecoder) and runs_compiled(decoder)
        sound[outliers] = np.nan if skips_gaps else estimate.staircase[outliers]
    inputs, posterior = _decisions(decoder, sound, wants_posterior=bool(options.json or options.output))
    if known is not None:
        _impose(known, decoder.system, samples, inputs, posterior)
    if estimate and not is_filter:
        warnings += _disagreements(inputs, estimate)
    name = _decoder_name(options, decoder.system)
    return Decoded(decoder, name, fitted, samples, inputs, posterior, estimate, warnings)


def _decisions(
    decoder: Decoder, samples: np.ndarray, wants_posterior: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    # A user's own methods need not know of gaps.
    across = {"gaps": True} if np.isnan(samples).any() else {}
    if across and not runs_compiled(decoder):
        raise InputError(
            f"{type(decoder).__name__} cannot decode across gaps; bcjr, n-states and smoother can"
        )
    inputs = np.array(decoder.decode(samples, **across))
    try:
        return inputs, decoder.posterior(samples, **across) if wants_posterior else None
    except (AnalysisError, RuleError) as error:
        if "no posterior" not in str(error):
            raise
        return inputs, None


def _impose(
    known: np.ndarray, system: System, samples: np.ndarray, inputs: np.ndarray, posterior: np.ndarray | None
) -> None:
    """Put the known inputs in the place of the decisions about them."""
    levels = level_array(system.source)
    indices = checked_recording(samples, known, levels, gaps=True).known
    places = np.flatnonzero(~np.isnan(known))
    inputs[places] = levels[indices[places]]
    if posterior is not None:
        posterior[places] = indices[places] if posterior.ndim == 1 else np.eye(len(levels))[indices[places]]


def _disagreements(decisions: np.ndarray, estimate: Reconstruction) -> list[str]:
    differing = int((decisions != estimate.inputs).sum())
    if not differing:
        return []
    return [
        f"the staircase has {len(estimate.steps):,} steps and the decisions (inputs) have "
        f"{np.count_nonzero(decisions):,}; they disagree at {differing:,} of the indices. Decisions can "
        "miss a step whose time is uncertain, so count the steps of the staircase"
    ]
