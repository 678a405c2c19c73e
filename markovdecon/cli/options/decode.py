"""The options of ``decode``."""

import argparse

from markovdecon.cli.options.files import add_signal_options
from markovdecon.cli.options.system import add_system_options
from markovdecon.cli.options.values import add_output_option, count

AUTOMATIC = "auto"


def add_decode_options(decode: argparse.ArgumentParser) -> None:
    decode.epilog = f"The decoder {AUTOMATIC} is bcjr, or smoother on a leaky integrator."
    add_output_option(decode)
    add = decode.add_argument_group("fitting").add_argument
    add(
        "--fit",
        action="store_true",
        help="fit the parameters that are not given; --encoder may then be a bare leaky or fir",
    )
    add("--taps", type=count, metavar="N", help="the number of taps to fit, with --encoder fir")
    add(
        "--known",
        metavar="FILE",
        help="the inputs that are known, from the first on; empty or NaN if unknown",
    )
    add("--known-column", metavar="COLUMN", help="their column, in that file or else in the recording's")
    add_signal_options(decode)
    add_system_options(decode, default=AUTOMATIC, reads_recording=True)
