"""The command line. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from markovdecon.cli.options.commands import parser
from markovdecon.errors import MarkovDeconError
from markovdecon.results.tables import printable
from markovdecon.runtime.boundary import exported
from markovdecon.runtime.console import SPELL_OUT
from markovdecon.runtime.stopping import WORKER_NAME

# An idle worker ends well within this many seconds.
_SECONDS_TO_JOIN = 0.1


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0, 1 if ``verify`` finds a surprise, 2 for bad input or a refusal, 130 on Ctrl-C."""
    if arguments is None:
        # The process is ours. Imports and sympy make many objects and few cycles, so seek those rarely.
        gc.set_threshold(2_000_000, 20, 100)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        status = _run(arguments)
    if arguments is None and _has_busy_workers():
        # Python would wait for a call whose result nobody needs.
        sys.stdout.flush()
        os._exit(status)
    return status


def _show_warning(message: Warning | str, *place: object, **more: object) -> None:
    print(f"markovdecon: warning: {printable(str(message))}", file=sys.stderr)


def _has_busy_workers() -> bool:
    for thread in threading.enumerate():
        if thread.name.startswith(WORKER_NAME):
            thread.join(_SECONDS_TO_JOIN)
            if thread.is_alive():
                return True
    return False


def _run(arguments: Sequence[str] | None) -> int:
    try:
        options = parser().parse_args(arguments)
        command = import_module(f"markovdecon.cli.{options.command}")
        return exported(command.run, command.__name__)(options) or 0
    except MarkovDeconError as error:
        print(f"markovdecon: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("markovdecon: this needs more memory than the machine has", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interruption:
        print("markovdecon: interrupted", *getattr(interruption, "__notes__", []), sep=". ", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python would otherwise complain again while it closes the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
