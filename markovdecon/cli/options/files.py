"""The options that say how a file is read."""

import argparse
from collections.abc import Callable

from markovdecon.cli.options.values import add_output_option, count


def _add_file_options(command: argparse.ArgumentParser, kinds: str) -> Callable[..., argparse.Action]:
    command.add_argument("file", help=f"{kinds}; - is standard input")
    add = command.add_argument_group("reading").add_argument
    add("--encoding", help="the text's code page, if it is not Unicode")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    return add


def add_signal_options(decode: argparse.ArgumentParser) -> None:
    add = _add_file_options(decode, "CSV, TSV, plain text or .npy")
    add("--column", help="read this column: a name, or a number from 1")
    add("--row", type=count, help="read this row, counted from 1")
    add("--traces", choices=["rows", "columns"], help="read each of these as a trace")
    add("--gaps", action="store_true", help="decode across missing samples, which keep their indices")
    add("--header", type=count, metavar="N", help="the samples begin below line N; 0 if there is no header")


def add_chain_options(chain: argparse.ArgumentParser) -> None:
    chain.add_argument(
        "--target",
        action="append",
        default=[],
        metavar="LABEL",
        help="a state, or a label of the .lab file; may be repeated",
    )
    add_output_option(chain)
    add = _add_file_options(chain, "a matrix or a list of edges in CSV, Matrix Market, .npy, .npz or .tra")
    add("--transpose", action="store_true", help="the columns are the starting states")
    add("--normalize", action="store_true", help="divide each state's weights by their sum")
    add("--absorbing", action="store_true", help="a state without a row or an edge of its own absorbs")
    add("--lab", "--labels", metavar="FILE", help="the .lab file, if it is not beside the .tra file")
