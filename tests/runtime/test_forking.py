"""A child that is forked while another thread is at work."""

import multiprocessing
import sys
import threading
from functools import cached_property

import pytest
from flint import ctx
from numba.core.compiler_lock import global_compiler_lock

from markovdecon import progress
from markovdecon.compiled import jitting
from markovdecon.intervals.precision import working_precision
from markovdecon.runtime.boundary import exported
from markovdecon.runtime.forking import make_forks_wait

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def child_succeeds(busy, in_child, lets_go_after=60):
    """Fork while a thread is in ``busy``, which calls its argument to wait there."""
    reached, forked = threading.Event(), threading.Event()
    thread = threading.Thread(target=busy, args=(lambda: (reached.set(), forked.wait(lets_go_after)),))
    thread.start()
    assert reached.wait(60)
    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    forked.set()
    thread.join()
    child.join(60)
    child.kill()
    return child.exitcode == 0


def test_arb_is_free_and_has_the_users_precision():
    def busy(wait):
        with working_precision(300), working_precision(400):
            wait()

    def in_child():
        assert ctx.prec == 20
        with working_precision(100):
            assert ctx.prec == 100

    with ctx.workprec(20):
        assert child_succeeds(exported(busy, __name__), in_child)


def test_a_cached_property_is_free(monkeypatch):
    class Lazy:
        def __init__(self, work):
            self.work = work

        @cached_property
        def value(self):
            return self.work()

    monkeypatch.setattr(jitting, "Lazy", Lazy, raising=False)
    assert child_succeeds(lambda wait: Lazy(wait).value, lambda: Lazy(int).value)


def test_a_compilation_is_waited_for():
    def in_child():
        with global_compiler_lock:
            pass

    from markovdecon.compiled import machine_code  # noqa: F401

    assert child_succeeds(global_compiler_lock(lambda wait: wait()), in_child, lets_go_after=0.1)


def test_an_import_on_first_use_is_waited_for(tmp_path, monkeypatch):
    (tmp_path / "slow_to_import.py").write_text(
        "import logging, sys\nsys.wait()\nfinished = logging.getLogger('slow')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    make_forks_wait()

    def busy(wait):
        monkeypatch.setattr(sys, "wait", wait, raising=False)
        __import__("slow_to_import")

    assert child_succeeds(exported(busy, __name__), lambda: __import__("slow_to_import").finished, 0.1)
    del sys.modules["slow_to_import"]


def test_progress_is_left_to_the_parent(monkeypatch):
    monkeypatch.setattr(progress, "_is_terminal", lambda stream: True)

    def in_child():
        with progress.task("in the child"):
            assert threading.active_count() == 1

    assert child_succeeds(progress.task("in the parent")(lambda wait: wait()), in_child)
