"""Working memory that a thread reuses.

Fresh pages from the system can cost more than the work done in them.
"""

import threading

import numpy as np

_MOST_KEPT = 2**21
_kept = threading.local()


def scratch(purpose: str, size: int) -> np.ndarray:
    """Floats that are this thread's until it next asks for the same purpose."""
    if size > _MOST_KEPT:
        return np.empty(size)
    if len(vars(_kept).get(purpose, ())) < max(size, 1):
        vars(_kept)[purpose] = np.empty(max(size, 1))
    return vars(_kept)[purpose][:size]
