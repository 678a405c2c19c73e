"""The one loop by which a grid is refined, whatever its basis and its question.

A grid is refined until its own gauges are content, or its limits are reached. The answer then comes from
polynomials of a higher order on the same mesh. Its bar holds the gauges and the change between the orders,
and must pass the check of ``path_check``. Where that finds fault, the mesh is refined again.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from markovdecon import progress
from markovdecon.errors import AccuracyError
from markovdecon.results.estimate import Estimate, around

Resolution = TypeVar("Resolution")
Attempt = TypeVar("Attempt")

# Two degrees more, since by symmetry one more may change nothing.
EXTRA_ORDER = 2
# Closing in on one jump by halving takes a round for each bit, and one jump may uncover another.
_MOST_ROUNDS = 100
# A failed check shrinks the cell at fault up to sixteenfold, so twelve reach the spacing of floats.
_MOST_CHECKS = 12
# Masses below this are dropped: their products with a density would underflow.
LEAST_FLOOR = 1e-290


class MayBeInfinite(AccuracyError):
    """A mean may be infinite, by a cause that no simulation would show."""


@dataclass(frozen=True)
class Answer(Generic[Resolution]):
    """A checked value with the radius of its bar, and the largest radius that is worth giving."""

    value: float
    radius: float
    widest: float
    # A resolution that would do better, if there is one within the limits.
    retry: Resolution | None = None


class Refinement(ABC, Generic[Resolution, Attempt]):
    """The search for a resolution at which the answer to one question can be trusted."""

    @abstractmethod
    def attempt(self, resolution: Resolution, extra_order: int = 0) -> Attempt:
        """The answer on one grid, with a gauge of each source of error."""

    @abstractmethod
    def finer(self, resolution: Resolution, attempt: Attempt) -> Resolution | None:
        """The next resolution, if a gauge asks for one and the limits allow it."""

    @abstractmethod
    def checked(self, resolution: Resolution, coarse: Attempt, fine: Attempt) -> Answer[Resolution]:
        """The answer from two orders on one mesh, after the check along true paths."""

    def settled(self, resolution: Resolution) -> tuple[Resolution, Attempt]:
        """The resolution at which refining ends, and the attempt on it."""
        attempt = self.attempt(resolution)
        for _ in progress.track(iter(range(_MOST_ROUNDS)), "refining the grid"):
            if (finer := self.finer(resolution, attempt)) is None:
                break
            resolution, attempt = finer, self.attempt(finer)
        return resolution, attempt

    def estimate(self, resolution: Resolution) -> Estimate:
        """The answer with a ``numerical`` bar, from a first resolution. A wide bar is refused."""
        for _ in range(_MOST_CHECKS):
            resolution, coarse = self.settled(resolution)
            answer = self.checked(resolution, coarse, self.attempt(resolution, EXTRA_ORDER))
            if answer.retry is None:
                break
            resolution = answer.retry
        if not answer.radius <= answer.widest:
            raise AccuracyError(
                f"refinement reached only {answer.value:.3g} ± {answer.radius:.1g} within its limits: the "
                "noise may be too weak or too strong for it, the function too rough, or the process unstable"
            )
        return around(answer.value, answer.radius)
