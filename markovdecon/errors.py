"""Every error that the package raises on purpose."""


class MarkovDeconError(Exception):
    """The base of all the package's errors."""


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
