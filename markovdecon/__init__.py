"""Write a decoder once; get its Markov process, its proofs and its bit error rate."""

import lazy_loader

# It notes the state of the source now, before any other module is read.
from markovdecon import fingerprint as _fingerprint  # noqa: F401
from markovdecon.runtime import boundary as _boundary
from markovdecon.runtime import forking as _forking

__version__ = "0.1.0"

# The public names are listed in __init__.pyi. Each is imported when first used, so that start-up is quick.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    _forking.make_forks_wait()
    globals()[name] = value = _boundary.exported(_load(name), __name__)
    return value
