"""A process that was given in rounded floats, with the nearby processes that may have been meant."""

from collections.abc import Callable
from dataclasses import replace

from markovdecon.markov.description.process import Description
from markovdecon.symbolic.rounding import DIRECTIONS, Reader

# A formula may hold a float several times, and multiply its error.
_GAIN = 8


def with_readings(build: Callable[[Reader], Description]) -> Description:
    """What ``build`` makes of a user's numbers, with ``readings`` if some were rounded."""
    literal = build(reader := Reader())
    if not reader.errors:
        return literal
    tolerance = literal.tolerance + _GAIN * sum(reader.errors.values())
    nudged = [build(Reader(direction)) for direction in DIRECTIONS]
    readings = (other.readings[k] if other.readings else other for k, other in enumerate(nudged))
    return replace(
        literal,
        tolerance=tolerance,
        readings=tuple(replace(other, tolerance=tolerance) for other in readings),
    )
