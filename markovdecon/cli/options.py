"""The commands and their options."""

import argparse
import math
import re
from pathlib import Path
from typing import Any, NoReturn

from markovdecon import __version__
from markovdecon.errors import InputError

DECODERS = "one-state, two-states, n-states:N, bcjr, causal-bcjr[:DELAY], viterbi, or FILE.py:Class"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)
        # So that -1e-3 and -5:10:1 are values, not options.
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def number(text: str) -> float:
    """A finite float, which may be written as a fraction."""
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    if text.isdecimal() and len(text) < 100:
        return int(text)
    if not (value := number(text)).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def _system_options(
    command: argparse.ArgumentParser, sweep: bool = False, default: str | None = None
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
    add("--channel", default="gaussian", help="gaussian (default), laplace, uniform, or FILE.py:Class")
    add(
        "--encoder",
        default="integrator",
        help="integrator (default), leaky:POLE, fir:TAP,TAP,..., or FILE.py:Class",
    )
    add("--tau", type=number, help="the output's step for an input of 1 (default: 1)")
    add("--start", type=number, help="the integrator's first output (default: 0)")
    add(
        "--source",
        default="bernoulli",
        help="bernoulli (default), iid:N, iid:P,P,..., or markov:ROW;ROW with commas in a row",
    )
    add("--p-one", type=number, metavar="P", help="the probability of a 1 (default: 0.5)")
    add("--levels", metavar="LIST", help="the symbols of an iid or markov source (default: 0,1,...)")


def _file_options(command: argparse.ArgumentParser, kinds: str) -> Any:
    command.add_argument("file", help=f"{kinds}; - is standard input")
    add = command.add_argument_group("reading").add_argument
    add("--encoding", help="the text's code page, if it is not Unicode")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    return add


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="markovdecon",
        description="Write a decoder once; get its Markov process, its proofs and its error rate.",
    )
    top.add_argument("--version", action="version", version=f"markovdecon {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    analyze = command("analyze", "derive a rule decoder's error process, its verdicts and its BER")
    analyze.add_argument(
        "--horizon", type=count, metavar="K", help="the BER of K symbols, instead of the limit"
    )
    analyze.add_argument("--certify", action="store_true", help="give a rigorous enclosure")
    analyze.add_argument("--digits", type=count, help="an enclosure to this many digits")
    analyze.add_argument("--report", type=Path, metavar="FILE.md", help="write a Markdown report")
    _system_options(analyze)

    formulas = command("formulas", "print the derived transition formulas, with sigma symbolic")
    formulas.add_argument("--latex", action="store_true", help="print LaTeX")
    _system_options(formulas)

    verify = command("verify", "check the paper claim by claim")
    verify.add_argument(
        "--snr-db", type=number, default=5.0, metavar="DB", help="from -10 to 20 (default: 5)"
    )
    verify.add_argument("--report", type=Path, metavar="FILE.md", help="write a Markdown report")

    simulate = command("simulate", "estimate a decoder's BER, until the first limit is reached")
    simulate.add_argument("--length", type=count, help="symbols in a frame (default: 1000)")
    simulate.add_argument(
        "--frames", type=count, help="stop after this many frames (with no other limit: 1000)"
    )
    simulate.add_argument("--errors", type=count, help="stop after this many errors")
    simulate.add_argument("--precision", type=number, help="stop at this relative half-width of the interval")
    simulate.add_argument("--seconds", type=number, help="stop after this long")
    simulate.add_argument("--confidence", type=number, default=0.95, help="of the interval (default: 0.95)")
    simulate.add_argument("--seed", type=count, help="gives the same counts with any number of workers")
    simulate.add_argument("--workers", type=count, default=1, help="threads (default: 1)")
    simulate.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it"
    )
    simulate.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    _system_options(simulate)

    curve = command("curve", "sweep the SNR for several decoders, analytically where possible")
    curve.add_argument("--length", type=count, help="symbols in a message (default: the limit)")
    curve.add_argument(
        "--symbols", type=count, default=500_000, help="for each simulated point (default: 500000)"
    )
    curve.add_argument("--seed", type=count, help="repeats the simulated points")
    curve.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".csv, .json, .png, .svg or .pdf; may be repeated",
    )
    _system_options(curve, sweep=True)

    decode = command("decode", "recover the inputs from a recording")
    decode.add_argument(
        "--fit",
        action="store_true",
        help="fit by maximum likelihood those of sigma, tau, start and p-one that are not given",
    )
    decode.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".csv, .json, .png, .svg or .pdf; may be repeated",
    )
    add = _file_options(decode, "CSV, TSV, plain text or .npy")
    add("--column", help="read this column: a name, or a number from 1")
    add("--row", type=count, help="read this row, counted from 1")
    add("--traces", choices=["rows", "columns"], help="read each of these as a trace")
    _system_options(decode, default="bcjr")

    chain = command("chain", "classes, period, invariant laws and hitting times of a finite chain")
    chain.add_argument(
        "--target",
        action="append",
        default=[],
        metavar="LABEL",
        help="a state, or a label of the .lab file; may be repeated",
    )
    chain.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".csv, .json, .png, .svg or .pdf; may be repeated",
    )
    add = _file_options(chain, "CSV, Matrix Market, .npy, .npz or .tra")
    add("--transpose", action="store_true", help="the columns are the starting states")
    add("--normalize", action="store_true", help="divide each state's weights by their sum")

    figures = command("figures", "redraw the paper's figures")
    figures.add_argument(
        "folder", type=Path, nargs="?", default=Path("figures"), help="where they go (default: figures)"
    )
    figures.add_argument("--format", choices=["png", "svg", "pdf"], default="png")
    figures.add_argument(
        "--frames", type=count, default=5000, help="of 100 bits, for each simulated point (default: 5000)"
    )
    return top
