"""Users' signals, checked."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

import numpy as np
import numpy.typing as npt
import sympy as sp

from markovdecon.errors import InputError

# A parameter as a user gives it. Formulas see the exact number that it stands for.
Number = float | sp.Expr
Item = TypeVar("Item")
# They take 8 GB as floats.
MOST_SAMPLES = 1_000_000_000


def listed(items: Iterable[Item], name: str, most: int, error: type[InputError] = InputError) -> list[Item]:
    """The items, refused as soon as there are too many: they may be ``range(10**9)``, or endless."""
    if not isinstance(items, Iterable):
        raise error(f"the {name} must be a list of numbers, not {items!r}")
    if len(first := list(islice(items, most + 1))) > most:
        raise error(f"there may be at most {most:,} {name}")
    return first


def first_place(mask: np.ndarray, offset: int = 0) -> str:
    """The first true entry's index, as in ``[3, 17]``. ``offset`` is added to the last axis."""
    *frame, k = np.unravel_index(np.argmax(mask), mask.shape) if mask.ndim else (0,)
    return str([*map(int, frame), int(k) + offset])


def checked_signal(
    values: npt.ArrayLike, name: str = "samples", offset: int = 0, gaps: bool = False
) -> np.ndarray:
    """Finite floats of shape (K,) or (frames, K), in C order. With ``gaps``, NaN marks a missing one."""
    masked = np.ma.getmask(values)
    if masked.any() and not gaps:
        raise InputError(f"{name}{first_place(np.asarray(masked), offset)} is masked; it must be a number")
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(value, str | bytes) for value in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be real numbers, in frames of equal length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {array.dtype} values")
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have the shape (K,) or (frames, K), not {array.shape}")
    if array.dtype != float or not array.flags.carray:
        array = np.array(array, dtype=float, order="C")
    if masked.any():
        array = np.where(masked, np.nan, array)
    if not (finite := ~np.isinf(array) if gaps else np.isfinite(array)).all():
        value = array[~finite][0]
        cause = "NaN" if np.isnan(value) else f"infinite ({value})"
        raise InputError(f"{name}{first_place(~finite, offset)} is {cause}; it must be a finite number")
    return array


def checked_frame(values: npt.ArrayLike, length: int, origin: str) -> np.ndarray:
    """What a user's method has given for one frame."""
    frame = checked_signal(values, f"{origin}(...)")
    if frame.shape != (length,):
        raise InputError(f"{origin} must give {length} numbers here, not an array of shape {frame.shape}")
    return frame
