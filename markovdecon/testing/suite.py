"""What the law suites share."""

import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

from hypothesis import HealthCheck, given, settings
from hypothesis.strategies import SearchStrategy
from scipy.special import ndtri

FALSE_ALARM = 1e-6
DEVIATIONS = float(-ndtri(FALSE_ALARM / 2))
Case = TypeVar("Case")


def depth() -> int:
    """How many times more examples to try: 20 under ``HYPOTHESIS_PROFILE=deep``."""
    return 20 if os.environ.get("HYPOTHESIS_PROFILE") == "deep" else 1


def require(holds: object, failure: str) -> None:
    """An assertion that ``python -O`` does not remove."""
    if not holds:
        raise AssertionError(failure)


class Suite:
    """``examples`` is how many cases each law tries, and ``seed`` seeds the statistical laws."""

    examples = 20
    seed = 1

    def _setting(self, name: str, *arguments: object) -> Any:
        """An attribute that may be a value, a class, a function or a method."""
        found = inspect.getattr_static(self, name, None)
        if found is None:
            raise TypeError(f"{type(self).__name__} must set '{name}'")
        if inspect.isfunction(found) and next(iter(inspect.signature(found).parameters), None) != "self":
            return found(*arguments)
        value = getattr(self, name)
        return value(*arguments) if callable(value) else value

    def _for_all(
        self, cases: SearchStrategy[Case], law: Callable[[Case], None], costly: bool = False
    ) -> None:
        count = (max(self.examples // 8, 2) if costly else self.examples) * depth()

        @settings(
            max_examples=count,
            derandomize=depth() == 1,
            deadline=None,
            database=None,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        @given(cases)
        def holds(case: Case) -> None:
            law(case)

        holds()
