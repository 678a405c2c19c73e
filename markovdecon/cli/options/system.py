"""The options that choose a decoder and a system."""

import argparse

from markovdecon.cli.options.values import number

DECODERS = (
    "one-state, two-states, n-states:N, smoother[:N], bcjr, causal-bcjr[:DELAY], viterbi, or FILE.py:Class"
)


def _number_or_unknown(text: str) -> float | str:
    return text if text == "unknown" else number(text)


def add_system_options(
    command: argparse.ArgumentParser,
    sweep: bool = False,
    default: str | None = None,
    reads_recording: bool = False,
) -> None:
    add = command.add_argument_group("decoder and system").add_argument
    if sweep:
        add("--decoder", action="append", help=f"{DECODERS}; repeat it, or separate names with commas")
        add(
            "--snr-db",
            default="-4:12:2",
            metavar="RANGE",
            help="FIRST:LAST:STEP, or a list with commas (default: %(default)s)",
        )
    else:
        add(
            "--decoder",
            default=default,
            required=not default,
            help=DECODERS + " (default: %(default)s)" * bool(default),
        )
        add("--snr-db", type=number, metavar="DB", help="tau^2 / sigma^2 in decibels")
        add("--sigma", type=number, help="the noise's standard deviation, instead of --snr-db")
    add(
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the decoder, such as criterion=mean-square",
    )
    add(
        "--channel",
        default="gaussian",
        help="gaussian (default), laplace, uniform, correlated:RHO, or FILE.py:Class",
    )
    add(
        "--encoder",
        default="integrator",
        help="integrator (default), leaky:POLE, fir:TAP,TAP,..., or FILE.py:Class",
    )
    add("--tau", type=number, help="the output's step for an input of 1 (default: 1)")
    add(
        "--start",
        type=_number_or_unknown if reads_recording else number,
        help="the output before the first symbol, of an integrator or a leaky one"
        + "; or unknown, if a capture through a fir begins in mid-stream" * reads_recording,
    )
    add("--baseline", type=number, help="the output of a leaky or fir encoder at rest (default: 0)")
    add(
        "--source",
        default="bernoulli",
        help="bernoulli (default), iid:N, iid:P,P,..., or markov:ROW;ROW with commas in a row",
    )
    add("--p-one", type=number, metavar="P", help="the probability of a 1 (default: 0.5)")
    add("--levels", metavar="LIST", help="the symbols of an iid or markov source (default: 0,1,...)")


def add_actual_options(command: argparse.ArgumentParser, sweep: bool = False) -> None:
    add = command.add_argument_group(
        "mismatch", "Run the decoder on a system that differs from the one above in these respects."
    ).add_argument
    if not sweep:
        add("--actual-snr-db", type=number, metavar="DB")
        add("--actual-sigma", type=number, metavar="SIGMA")
    add("--actual-sigma-ratio", type=number, metavar="RATIO", help="the actual sigma over the decoder's")
    for name in ("channel", "encoder", "source"):
        add(f"--actual-{name}", metavar=name.upper())
    for name in ("tau", "pole", "start", "baseline"):
        add(f"--actual-{name}", type=number, metavar=name.upper())
    add("--actual-taps", metavar="LIST")
    add("--actual-p-one", type=number, metavar="P")
    add("--actual-levels", metavar="LIST")
