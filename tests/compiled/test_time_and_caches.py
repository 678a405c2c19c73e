"""Time limits, and what the caches may keep."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy as sp

import markovdecon
from markovdecon.compiled import storage
from markovdecon.intervals.precision import current_bits, working_precision
from markovdecon.symbolic import time_limits
from markovdecon.symbolic.time_limits import remembered, time_outs, within


@pytest.fixture(autouse=True)
def no_time_out_so_far(monkeypatch, tmp_path):
    # Nothing but a test may forget a time-out, so there is no public way.
    monkeypatch.setattr(time_limits._time_outs, "count", 0)  # noqa: SLF001
    monkeypatch.setenv("MARKOVDECON_CACHE", str(tmp_path / "cache"))


def work_for(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return "finished"


def test_waiting_uses_none_of_a_limit():
    assert within(0.05, lambda: time.sleep(0.3) or "finished") == "finished"
    assert time_outs() == 0


@pytest.mark.parametrize("has_own_clock", [True, False])
def test_another_threads_work_uses_none_of_a_limit(has_own_clock, monkeypatch):
    if not has_own_clock:
        monkeypatch.delattr(time, "pthread_getcpuclockid", raising=False)

    def wait_for_another():
        other = threading.Thread(target=work_for, args=(0.2,))
        other.start()
        other.join()
        return "finished"

    assert within(0.05, wait_for_another) == "finished"


def test_without_a_clock_for_each_thread_busy_threads_change_no_outcome(monkeypatch):
    monkeypatch.delattr(time, "pthread_getcpuclockid", raising=False)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda needs: within(0.06, lambda: work_for(needs)), [0.03, 30, 30, 30])
        assert list(found) == ["finished", None, None, None]
    assert time_outs() == 3


def test_a_time_out_undoes_the_settings_that_the_work_left_changed():
    def careless():
        mpmath.mp.prec = 999
        np.seterr(all="raise")
        sp.evaluate(False).__enter__()
        working_precision(777).__enter__()
        work_for(5)

    def settings():
        return mpmath.mp.prec, np.geterr(), str(sp.Symbol("x") * 0), current_bits()

    before = settings()
    assert within(0.01, careless) is None and settings() == before
    with working_precision(100):
        assert within(0.01, careless) is None and current_bits() == 100
    assert arb_is_free()


def arb_is_free():
    other = threading.Thread(target=working_precision(64)(lambda: None), daemon=True)
    other.start()
    other.join(30)
    return not other.is_alive()


def test_arb_is_freed_wherever_the_interruption_lands():
    def switching():
        while True:
            with working_precision(100), working_precision(200):
                pass

    before = current_bits()
    for _ in range(40):
        assert within(1e-4, switching) is None and current_bits() == before and arb_is_free()


def test_each_thread_has_its_own_limit():
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda seconds: within(seconds, lambda: work_for(0.15)), [0.01, 30, 0.01, 30])
        assert list(found) == [None, "finished", None, "finished"]


def test_an_inner_limit_does_not_swallow_an_outer_one():
    went_on = []
    assert within(0.02, lambda: went_on.append(within(30, lambda: work_for(5)))) is None
    assert not went_on
    assert within(30, lambda: [within(0.02, lambda: work_for(5)), "went on"]) == [None, "went on"]


def test_work_that_catches_its_interruption_is_stopped_and_not_believed():
    def stubborn(afterwards):
        with contextlib.suppress(BaseException):
            work_for(5)
        reached.append(work_for(afterwards))
        return "degraded"

    reached = []
    assert within(0.02, lambda: stubborn(5)) is None and not reached
    assert within(0.02, lambda: stubborn(0)) is None and reached


def test_no_interruption_escapes_when_limits_end_as_they_run_out():
    for step in range(60):
        seconds = 0.004 + step * 1e-4
        outcome = within(0.007, lambda: within(0.006, lambda: work_for(seconds)))  # noqa: B023
        assert outcome in (None, "finished")
    assert work_for(0.3) == "finished"


def test_an_error_in_the_work_is_raised():
    with pytest.raises(ZeroDivisionError):
        within(5, lambda: 1 / 0)


def test_only_a_failure_within_the_libraries_is_a_refusal():
    with pytest.raises(markovdecon.AnalysisError, match="pole"), time_limits.sympy_may_fail():
        mpmath.gamma(-2)
    with pytest.raises(AttributeError), time_limits.sympy_may_fail():
        raise AttributeError


def test_nothing_is_stored_after_a_time_out():
    storage.save("before", b"exact")
    within(0.01, lambda: work_for(5))
    storage.save("after", b"degraded")
    assert (storage.load("before"), storage.load("after")) == (b"exact", None)


def test_a_result_that_followed_a_time_out_is_not_final():
    needs, calls = 5, []

    @remembered(8)
    def inner():
        calls.append(needs)
        return within(0.02, lambda: work_for(needs)) or "degraded"

    @remembered(8)
    def outer():
        return inner()

    assert (inner(), outer(), calls) == ("degraded", "degraded", [5])
    needs = 0
    work_for(0.25)
    assert (outer(), outer(), inner(), calls) == ("finished", "finished", "finished", [5, 0])


def run_in(folder, script):
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment, text=True)


def test_machine_code_is_stored_under_the_source_that_was_imported(tmp_path):
    (tmp_path / "markovdecon").symlink_to(Path(markovdecon.__file__).parent)
    module = tmp_path / "edited.py"
    module.write_text("from markovdecon.compiled.jitting import jit\n@jit\ndef answer():\n    return 1\n")
    edit = "import pathlib; p = pathlib.Path('edited.py'); p.write_text(p.read_text().replace('1', '2'))"
    assert run_in(tmp_path, f"import edited; {edit}; print(edited.answer())") == "1\n"
    assert any((tmp_path / "cache").iterdir())
    assert run_in(tmp_path, "import edited; print(edited.answer())") == "2\n"


def test_the_cache_stands_aside_once_a_module_yet_to_be_imported_changes(tmp_path):
    package = Path(markovdecon.__file__).parent
    shutil.copytree(package, tmp_path / "markovdecon", ignore=shutil.ignore_patterns("__pycache__"))
    use = "from markovdecon.compiled import storage as s; s.save({!r}, b'x'); print(s.load('a'), s.load('b'))"
    edit = "import markovdecon; print('#', file=open('markovdecon/decoders/base.py', 'a'), flush=True)"
    assert run_in(tmp_path, use.format("a")) == "b'x' None\n"
    assert run_in(tmp_path, f"{edit}; {use.format('b')}") == "None None\n"
    assert run_in(tmp_path, use.format("c")) == "b'x' None\n"


def test_machine_code_is_not_reused_once_a_type_in_another_file_changes(tmp_path):
    package = tmp_path / "markovdecon"
    shutil.copytree(Path(markovdecon.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "reader.py").write_text("from .compiled.jitting import jit\n@jit\ndef a(x):\n    return x.a\n")
    script = "from markovdecon import pairs, reader; print(reader.a(pairs.Pair(a=1, b=2)))"
    for fields in ("a b", "b a"):
        (package / "pairs.py").write_text(f"import collections as c\nPair = c.namedtuple('Pair', '{fields}')")
        assert run_in(tmp_path, script) == "1\n"
    assert {"llvmlite", "numba"} <= set(storage.versions())


@pytest.mark.parametrize("hook", ["settrace", "setprofile"])
def test_a_debugger_or_a_profiler_can_start_after_a_time_out(hook):
    program = f"""
import sys
from markovdecon.symbolic.time_limits import within

def endless():
    while True:
        pass

print(within(0.01, endless))
sys.{hook}(lambda *event: None)
print((lambda: "traced")())
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert ran.stdout.split() == ["None", "traced"]
