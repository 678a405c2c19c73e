"""Two profiles: "quick" tries the same cases every time, and "deep" tries many more, from a fresh seed."""

import gc
import os
import secrets
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings

IS_DEEP = os.environ.get("HYPOTHESIS_PROFILE") == "deep"
if IS_DEEP and not os.environ.get("HUNT_SEED"):
    # The workers inherit it.
    os.environ["HUNT_SEED"] = str(secrets.randbits(32))
IS_SEEDED = bool(os.environ.get("HUNT_SEED"))
SEED = int(os.environ["HUNT_SEED"]) if IS_SEEDED else 0
REPLAY = f"{'HYPOTHESIS_PROFILE=deep ' if IS_DEEP else ''}HUNT_SEED={SEED} pytest repeats these cases"

COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, derandomize=not IS_SEEDED, **COMMON)
settings.register_profile("deep", max_examples=500, derandomize=False, **COMMON)
settings.load_profile("deep" if IS_DEEP else "quick")


@pytest.fixture(scope="session")
def hunt_seed():
    """The seed for a test that generates its own cases."""
    return SEED


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if IS_SEEDED and config.option.hypothesis_seed is None:
        config.option.hypothesis_seed = str(SEED)
    # sympy and numba keep millions of objects alive, and going over them would take a tenth of the time.
    gc.set_threshold(50_000, 20, 20)
    os.environ["MPLBACKEND"] = "Agg"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The workers inherit one cache, which is not the user's.
    if "MARKOVDECON_CACHE" not in os.environ:
        folder = os.environ["MARKOVDECON_CACHE"] = tempfile.mkdtemp(prefix="markovdecon-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_report_header():
    return [REPLAY] if IS_SEEDED else []


def pytest_terminal_summary(terminalreporter, exitstatus):
    if IS_SEEDED and exitstatus != pytest.ExitCode.OK:
        terminalreporter.write_line(REPLAY)


def pytest_collection_modifyitems(config, items):
    if not IS_DEEP:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("deep")])
        items[:] = [item for item in items if not item.get_closest_marker("deep")]
