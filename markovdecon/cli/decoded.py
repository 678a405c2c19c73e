"""Decoded traces, as text, JSON, a table and a plot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from markovdecon.cli.fit import fit_data, fit_lines
from markovdecon.decoders.base import Decoder
from markovdecon.fitting.reconstruction import Reconstruction
from markovdecon.fitting.results import Fit
from markovdecon.results.tables import printable, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED = 60


@dataclass(frozen=True, eq=False)
class Decoded:
    """One trace: the decoder's ``inputs`` and ``posterior``, and the ``estimate`` of the output, if any."""

    decoder: Decoder
    decoder_name: str
    fitted: Fit | None
    samples: np.ndarray
    inputs: np.ndarray
    posterior: np.ndarray | None
    estimate: Reconstruction | None
    warnings: list[str]

    @cached_property
    def staircase(self) -> np.ndarray:
        return self.estimate.staircase if self.estimate else self.decoder.system.encoder.encode(self.inputs)


def summary_of(traces: list[Decoded], selection: str) -> str:
    parts = ["\n  ".join(_summary_lines(trace)) for trace in traces]
    if len(traces) > 1:
        parts = [f"trace {number}: {part}" for number, part in enumerate(parts, 1)]
    return "\n".join([*parts, f"read: {printable(selection)}"])


def _summary_lines(trace: Decoded) -> Iterator[str]:
    places = np.flatnonzero(trace.estimate.inputs if trace.estimate else trace.inputs)
    missing = int(np.isnan(trace.samples).sum())
    parts = [
        f"{len(trace.samples):,} samples" + (f" ({missing:,} missing)" if missing else ""),
        "1 step" if len(places) == 1 else f"{len(places):,} steps",
    ]
    if len(places):
        parts.append(f"at the indices (from 0) {', '.join(map(str, places[:_MOST_LISTED]))}")
    if len(places) > _MOST_LISTED:
        parts.append("... (--output or --json gives all)")
    yield ", ".join(parts)
    if trace.estimate and 0 < len(places) <= _MOST_LISTED:
        rows = [
            [
                str(number),
                str(index),
                f"{earliest} to {latest}",
                f"{probability:.2f}",
                f"{trace.staircase[index]:.6g}",
            ]
            for number, (index, earliest, latest, probability) in enumerate(trace.estimate.steps.tolist(), 1)
        ]
        yield from text_table(
            [["step", "index", "95 % interval", "probability", "output"], *rows]
        ).splitlines()
    if trace.fitted:
        yield from fit_lines(trace.fitted, trace.decoder_name)


def data_of(traces: list[Decoded], selection: str) -> dict[str, object]:
    """With several traces, each entry but ``read`` is a list over them."""
    each = [_entries(trace) for trace in traces]
    entries = each[0] if len(traces) == 1 else {name: [one[name] for one in each] for name in each[0]}
    return {**entries, "read": selection}


def _entries(trace: Decoded) -> dict[str, object]:
    steps = None
    if trace.estimate:
        fields = trace.estimate.steps.dtype.names or ()
        steps = [dict(zip(fields, step, strict=True)) for step in trace.estimate.steps.tolist()]
    return {
        "inputs": trace.inputs.tolist(),
        "staircase": trace.staircase.tolist(),
        "posterior": None if trace.posterior is None else trace.posterior.tolist(),
        "steps": steps,
        "gaps": np.flatnonzero(np.isnan(trace.samples)).tolist(),
        "outliers": list(trace.estimate.outliers if trace.estimate else ()),
        "fit": trace.fitted and fit_data(trace.fitted),
        "warnings": trace.warnings,
    }


def rows_of(traces: list[Decoded]) -> Iterator[Sequence[object]]:
    """A row for each sample. A missing sample is an empty cell, as are the step's cells where none is."""
    levels = traces[0].decoder.system.source.levels
    posteriors = ["posterior"] if len(levels) == 2 else [f"posterior_{level}" for level in levels]
    posteriors = [] if traces[0].posterior is None else posteriors
    yield [
        "trace",
        "index",
        "sample",
        "input",
        "staircase",
        *posteriors,
        "step_earliest",
        "step_latest",
        "step_probability",
    ]
    for number, trace in enumerate(traces, 1):
        steps = {index: rest for index, *rest in trace.estimate.steps.tolist()} if trace.estimate else {}
        # A masked value becomes None in a list.
        columns = [np.ma.masked_invalid(trace.samples), trace.inputs, trace.staircase]
        columns += [] if trace.posterior is None else list(np.atleast_2d(trace.posterior.T))
        for index, cells in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            yield number, index, *cells, *steps.get(index, [None] * 3)


def draw(traces: list[Decoded], ax: "Axes") -> None:
    from markovdecon.plots.decoding import draw_trace

    lines = [draw_trace(trace.decoder, trace.samples, trace.inputs, trace.estimate, ax) for trace in traces]
    if len(traces) > 1:
        ax.legend(lines, [f"trace {number}" for number in range(1, len(traces) + 1)])
