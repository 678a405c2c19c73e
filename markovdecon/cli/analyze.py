"""``markovdecon analyze``."""

import json
from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

from markovdecon.analysis.setting import setting_of
from markovdecon.cli.building import actual_of, decoder_of, heading, heading_fields, system_of
from markovdecon.cli.showing import progress_bar, write_report
from markovdecon.compiled import storage
from markovdecon.decoders.base import Decoder, runs_compiled
from markovdecon.decoders.optimal import CausalBCJR
from markovdecon.decoders.rules import as_rule
from markovdecon.errors import AnalysisError, InputError, InvariantLawError
from markovdecon.files.writing import as_json, check_destination
from markovdecon.model.channels import correlation_of
from markovdecon.model.sources import transition_rows
from markovdecon.model.system import System, unmodelled_hooks
from markovdecon.results.tables import markdown_table, markdown_text

if TYPE_CHECKING:
    from markovdecon.analysis.theory import Theory

_SLIPS, _TOLERANCE = (-5, -2, 2, 5), sp.Rational(1, 1000)


class _Request(NamedTuple):
    horizon: int | None
    certify: bool
    digits: int | None
    rates: bool
    latex: bool


class _Findings(NamedTuple):
    """What is printed as JSON, and the parts of the text. A verdict is a claim, a status and a reason."""

    data: dict[str, object]
    rate: list[str]
    process: str | None
    verdicts: list[list[str]]
    latex: str | None


def run(options: Namespace) -> None:
    decoder = decoder_of(options, system_of(options))
    system, actual = decoder.system, actual_of(options, decoder.system)
    if options.report:
        check_destination(options.report, [".md"])
    request = _Request(
        options.horizon,
        options.certify,
        options.digits,
        options.rates or bool(options.report),
        bool(options.report),
    )
    with progress_bar("analysing"):
        if decoder == CausalBCJR(system) and actual is None:
            found = _optimum(system, options.survivors, request)
        elif options.survivors is not None:
            raise InputError("--survivors applies only to causal-bcjr, on the system that it was built for")
        else:
            found = _stored(decoder, actual or system, request)
    if options.report:
        write_report(options.report, heading(decoder, actual), _sections(decoder, actual, found))
    if options.json:
        print(
            as_json({**heading_fields(options, decoder, actual), "sigma": system.channel.sigma, **found.data})
        )
        return
    print(f"{heading(decoder, actual)}: {_parts(system)}")
    if actual:
        print(f"actual system: {_parts(actual)}")
    if found.process:
        print(f"error process: {found.process}")
    print(
        *(f"  {claim}: {status}. {reason}" for claim, status, reason in found.verdicts), *found.rate, sep="\n"
    )


def _parts(system: System) -> str:
    return f"{system.channel!r}, {system.encoder!r}, {system.source!r}"


def _sections(decoder: Decoder, actual: System | None, found: _Findings) -> dict[str, str]:
    sections = {"System": markdown_text(repr(decoder))}
    if actual:
        sections["Actual system"] = markdown_text(repr(actual))
    sections["Error rate"] = "\n\n".join(map(markdown_text, found.rate))
    if found.process:
        table = markdown_table([["claim", "status", "reason"], *found.verdicts])
        sections["Verdicts"] = f"{markdown_text(found.process)}\n\n{table}"
        sections["Formulas"] = f"$$\n{found.latex}\n$$"
    return sections


def _rate_name(system: System) -> str:
    return "symbol error rate" if len(system.source.levels) > 2 else "BER"


def _optimum(system: System, survivors: int | None, request: _Request) -> _Findings:
    """Causal BCJR has no rule, but its limit can be bounded."""
    from markovdecon.analysis.optimum import optimal_causal_ber

    if request.horizon is not None or request.digits is not None:
        raise InputError("causal-bcjr has only bounds on its limit, so give no --horizon and no --digits")
    survivors = (2 if request.certify else 3) if survivors is None else survivors
    ber = optimal_causal_ber(system, survivors, request.certify)
    note = (
        f"The upper bound is the rate of {survivors} survivors, and the lower is theirs with a genie's help."
    )
    data: dict[str, object] = {"horizon": None, "ber": ber.to_dict(), "survivors": survivors, "notes": [note]}
    return _Findings(data, [f"limit {_rate_name(system)}: {ber}", note], None, [], None)


def _stored(decoder: Decoder, actual: System, request: _Request) -> _Findings:
    """Kept on disk, under the formulas of the rule and of the system: nothing else goes into them."""
    if unmodelled_hooks(actual) or not runs_compiled(decoder):
        return _computed(decoder, actual, request)
    try:
        setting = setting_of(as_rule(decoder), actual, symbolic=True)
    except AnalysisError:
        return _computed(decoder, actual, request)
    model = sp.srepr([setting.content(), [*setting.values.items()], transition_rows(actual.source)])
    key = storage.digest("analysis", storage.package_digest(), type(decoder).__name__, model, request)
    if not (stored := storage.load(key)):
        storage.save(key, stored := as_json(_computed(decoder, actual, request)._asdict()).encode())
    return _Findings(**json.loads(stored))


def _computed(decoder: Decoder, actual: System, request: _Request) -> _Findings:
    # A stored analysis has no need of these.
    from markovdecon.analysis.theory import analyze, summary

    theory, horizon = analyze(decoder, actual=actual), request.horizon
    try:
        ber, rate = theory.ber(horizon, certify=request.certify, digits=request.digits), []
    except InvariantLawError as error:
        ber, rate = None, [f"limit BER: none. {error}"]
    data, name = summary(theory, ber, horizon), _rate_name(actual)
    if ber:
        caveat = "" if data["established"] else "; that this limit exists is not proved"
        rate = [f"{name} of {horizon:,} symbols: {ber}" if horizon else f"limit {name}: {ber}{caveat}"]
    verdicts = [[verdict.claim, verdict.status, verdict.reason] for verdict in theory.verdicts().values()]
    lines = [*rate, *theory.notes]
    if request.rates:
        speeds = _speeds(theory)
        data, lines, verdicts = data | speeds.data, [*lines, *speeds.rate], [*verdicts, *speeds.verdicts]
    latex = theory.formulas().latex() if request.latex else None
    return _Findings(data, lines, repr(theory.process), verdicts, latex)


def _speeds(theory: "Theory") -> _Findings:
    """How soon the decoder forgets its start, and recovers from slips."""
    verdict, lines, times, length = theory.convergence(), [], {}, None
    # Correlated noise has a random start, for which the certificate does not speak.
    if verdict and not correlation_of(theory.actual.channel):
        # Each of the last few decisions may be wrong.
        length = verdict.certificate.horizon(_TOLERANCE) + int((theory.decoder.delay or 0) / _TOLERANCE)
        lines.append(
            f"proved: from {length:,} symbols on, the error rate is within {float(_TOLERANCE)} of its limit"
        )
    for slip in _SLIPS:
        with suppress(AnalysisError):
            times[str(slip)] = (time := theory.recovery_time(slip)).to_dict()
            lines.append(f"mean steps to recover from d = {slip}: {time}")
    data: dict[str, object] = {"convergence": verdict.to_dict(), "settled_length": length, "recovery": times}
    return _Findings(data, lines, None, [[verdict.claim, verdict.status, verdict.reason]], None)
