"""``markovdecon chain``."""

from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from markovdecon.cli.showing import check_outputs, tell, write_outputs
from markovdecon.errors import InputError
from markovdecon.files.chains import ChainFile, chain_of
from markovdecon.files.entries import Matrix
from markovdecon.files.text import Document
from markovdecon.files.transitions import transitions_in
from markovdecon.files.writing import as_json
from markovdecon.markov.explicit.matrices import stochastic_matrix
from markovdecon.markov.graphs import closed_classes
from markovdecon.results.tables import text_table

_MOST_SHOWN = 30
# Past this many numbers, each law lists only the states of its own class.
_MOST_IN_FULL = 30_000_000

Number = int | float | Fraction


@dataclass(frozen=True)
class _Findings:
    """The recurrent ``classes``, each state's mass in its class's law, and how it reaches the targets."""

    classes: list[list[int]]
    masses: list[Number]
    hitting: dict[str, list[Number]]

    def columns(self) -> dict[str, Sequence[Number | None]]:
        class_of = {state: number for number, members in enumerate(self.classes) for state in members}
        numbers = [class_of.get(state) for state in range(len(self.masses))]
        return {"recurrent_class": numbers, "stationary": self.masses, **self.hitting}


def run(options: Namespace) -> None:
    check_outputs(options)
    document = Document(options.file, options.encoding, options.decimal)
    # What happens after a target is reached does not matter to the way there, so it needs no row.
    absorbing = options.absorbing or options.target
    transitions = transitions_in(document, options.transpose, options.normalize, options.lab, absorbing)
    found = chain_of(transitions, document)
    for note in document.notes:
        tell(f"{document.name}: {note}")
    hitting = _hitting(found, options.target)
    findings = _Findings(*_invariant_laws(transitions.matrix), hitting)
    print(as_json(_data(found, findings)) if options.json else "\n".join(_lines(found, findings)))
    write_outputs(
        options.output,
        lambda: _data(found, findings),
        lambda: _rows(found, findings),
        lambda plots, ax: plots.plot_chain(found.chain, ax),
    )


def _hitting(found: ChainFile, names: list[str]) -> dict[str, list[Number]]:
    if not names:
        return {}
    states: dict[str, Sequence[Hashable]] = {str(label): [label] for label in found.chain.labels}
    states.update(found.sets)
    if unknown := [name for name in names if name not in states]:
        known = list(found.sets) or list(states)[:_MOST_SHOWN]
        raise InputError(f"--target {unknown[0]!r} names no state and no label; there are {known}")
    targets = [state for name in names for state in states[name]]
    return {
        "hitting_probability": found.chain.hitting_probability(targets).tolist(),
        "hitting_time": found.chain.hitting_time(targets).tolist(),
    }


def _invariant_laws(weights: Matrix) -> tuple[list[list[int]], list[Number]]:
    """The recurrent classes, and all their laws in one vector; a row for each could fill the memory."""
    matrix = stochastic_matrix(weights)
    classes = closed_classes(matrix.graph)
    masses: list[Number] = [0] * weights.shape[0]
    for members in classes:
        law = matrix.invariant(members).tolist() if len(members) > 1 else [1]
        for state, mass in zip(members, law, strict=True):
            masses[state] = mass
    return [members.tolist() for members in classes], masses


def _rows(found: ChainFile, findings: _Findings) -> Iterator[Sequence[object]]:
    columns = findings.columns()
    yield ["state", *columns]
    for label, *values in zip(found.chain.labels, *columns.values(), strict=True):
        yield [label, *(value if isinstance(value, int | None) else float(value) for value in values)]


def _data(found: ChainFile, findings: _Findings) -> dict[str, object]:
    chain, masses = found.chain, np.array(findings.masses, dtype=float).tolist()
    laws: list[object] = []
    for members in findings.classes:
        if len(findings.classes) * len(chain) > _MOST_IN_FULL:
            laws.append({str(chain.labels[state]): masses[state] for state in members})
            continue
        law = [0] * len(chain)
        for state in members:
            law[state] = masses[state]
        laws.append(law)
    return {
        "states": list(chain.labels),
        "recurrent_classes": chain.recurrent_classes(),
        "transient_classes": chain.transient_classes(),
        "periods": chain.periods(),
        "period": chain.period(),
        "stationary": laws,
        **{name: [float(value) for value in column] for name, column in findings.hitting.items()},
        "initial": found.sets.get("init", []),
    }


def _shown(value: Number | None) -> str:
    if value is None:
        return "transient"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _lines(found: ChainFile, findings: _Findings) -> Iterator[str]:
    chain, classes, columns = found.chain, findings.classes, findings.columns()
    transient = len(chain) - sum(map(len, classes))
    yield (
        f"states: {len(chain):,} ({transient:,} transient); recurrent classes: {len(classes):,}; period: "
        f"{chain.period()}"
    )
    if len(classes) > 1:
        yield "Each recurrent class has an invariant law of its own."
    for state in found.sets.get("init", [])[:_MOST_SHOWN] if findings.hitting else []:
        chance, time = (_shown(column[state]) for column in findings.hitting.values())
        yield f"from init (state {state}): hitting probability {chance}, mean time {time}"
    header = ["state", *(name.replace("_", " ") for name in columns)]
    rows = [
        [str(label), *(_shown(column[state]) for column in columns.values())]
        for state, label in enumerate(chain.labels[:_MOST_SHOWN])
    ]
    yield text_table([header, *rows])
    if len(chain) > _MOST_SHOWN:
        yield f"... and {len(chain) - _MOST_SHOWN:,} more states; --output or --json gives all"
