"""Every error that the package raises on purpose."""

import sys
import traceback
import warnings

from markovdecon.fingerprint import is_ours


class MarkovDeconError(Exception):
    """The base of all the package's errors."""

    def __str__(self) -> str:
        # Declared so that ``runtime.boundary`` spells it for the console, as it does a result.
        return super().__str__()


class InputError(MarkovDeconError, ValueError):
    """An argument, a sample or a file is not acceptable."""


class RuleError(InputError):
    """A decoder's rule is malformed."""


class AnalysisError(MarkovDeconError):
    """The question is well posed, but this method cannot answer it."""


class AccuracyError(AnalysisError):
    """No answer with an honest error bar was reached."""


class InvariantLawError(AnalysisError, ValueError):
    """The process has no invariant law, or more than one."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's program that called the package."""
    frames = traceback.walk_stack(sys._getframe())  # noqa: SLF001  (inspect is slow to import)
    modules = [frame.f_globals.get("__name__") for frame, _ in frames]
    depth = next((depth for depth, module in enumerate(modules, 1) if not is_ours(module)), 1)
    warnings.warn(message, category, stacklevel=depth)
