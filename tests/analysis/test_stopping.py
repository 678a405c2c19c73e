"""A simulation stops in the middle of a frame. Most of these runs would otherwise never end."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from subjects import Differences, paper_system

import markovdecon as md
from markovdecon.analysis import scheduling
from markovdecon.analysis.experiment import CHUNK
from markovdecon.analysis.unfinished import RunningCounts, cut_to_one_length
from markovdecon.cli.main import main
from markovdecon.runtime import stopping

ONE, ENDLESS = md.OneState(paper_system()), 10**15


@pytest.fixture(autouse=True)
def brief_runs(monkeypatch):
    monkeypatch.setattr(scheduling, "_LEAST_SECONDS", 0)
    # However slow the machine is, the workers are waited for.
    monkeypatch.setattr(scheduling, "_SECONDS_TO_STOP", 60)
    yield
    for thread in threading.enumerate():
        if thread.name.startswith(stopping.WORKER_NAME):
            thread.join(60)
            assert not thread.is_alive()


@pytest.fixture
def after_stretches(monkeypatch):
    """Has something done, once, when some frame has been counted for so many stretches."""

    def arrange(count, action):
        note, actions = RunningCounts.note, [action]

        def noting(self, *counts):
            note(self, *counts)
            if len(self.marks) == count and actions:
                actions.pop()()

        monkeypatch.setattr(RunningCounts, "note", noting)

    return arrange


@pytest.fixture
def time_is_up(monkeypatch):
    """A function that makes every deadline pass."""
    passed = threading.Event()
    monkeypatch.setattr(scheduling.Deadline, "has_passed", lambda self: passed.is_set())
    return passed.set


def test_an_unfinished_frame_is_reported_as_a_shorter_one(after_stretches, time_is_up):
    whole = md.simulate(ONE, 1, 3 * CHUNK, seed=1)
    after_stretches(3, time_is_up)
    run = md.simulate(ONE, 4, ENDLESS, seed=1, seconds=1000)
    assert (run.stopped_by, run.frames, run.length) == ("seconds", 1, 3 * CHUNK)
    assert run.errors == whole.errors
    assert 0.257 in run.ber and run.ber.width < 0.02 and run.mean_square_error == run.ber


@pytest.mark.parametrize("workers", [1, 2])
def test_the_clock_stops_frames_of_any_length(workers, capsys):
    command = f"simulate --decoder one-state --snr-db 5 --frames 4 --length {ENDLESS} --seconds 0.1 --json"
    assert main([*command.split(), "--workers", str(workers)]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["stopped_by"] == "seconds" and "shorter frames" in printed.err


def test_the_clock_stops_the_workers_of_any_executor():
    with ThreadPoolExecutor(2) as pool:
        assert md.simulate(ONE, 4, ENDLESS, seconds=0.1, executor=pool).stopped_by == "seconds"


def test_a_long_call_of_the_users_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(scheduling, "_SECONDS_TO_STOP", 0.01)
    returned = threading.Event()

    class Slow(Differences):
        def decode(self, samples):
            assert len(samples) <= CHUNK or returned.wait(60)
            return super().decode(samples)

    run = md.simulate(Slow(paper_system()), 4, CHUNK + 1, seed=1, seconds=0.05)
    returned.set()
    assert (
        run.stopped_by == "seconds"
        and run.errors == md.simulate(Slow(paper_system()), 1, run.length, 1).errors
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_workers_and_tells_the_counts(workers, after_stretches, capsys, monkeypatch):
    # Under xdist a test need not run in the main thread, which alone gets signals.
    pressed, awaited = threading.Event(), scheduling.Future.result

    def waiting(future, timeout=None):
        if pressed.is_set():
            pressed.clear()
            raise KeyboardInterrupt
        return awaited(future, timeout)

    monkeypatch.setattr(scheduling.Future, "result", waiting)
    after_stretches(2, pressed.set)
    command = f"simulate --decoder one-state --snr-db 5 --frames 4 --length {ENDLESS} --workers {workers}"
    assert main(command.split()) == 130
    assert "interrupted. Counted so far: BER 0.25" in capsys.readouterr().err


def test_compiling_counts_only_against_a_deadline_that_does_not_wait_for_it(monkeypatch):
    clock = SimpleNamespace(time=lambda: 0)
    monkeypatch.setattr(stopping, "time", clock)
    for waits in (True, False):
        clock.time, deadline = lambda: 0, stopping.Deadline(1, waits_for_compiler=waits)
        with stopping.until(deadline), stopping.compiling():
            clock.time = lambda: 10
        assert deadline.has_passed() != waits


def test_whole_frames_are_kept_when_a_later_one_is_cut(tmp_path, time_is_up):
    path, length = tmp_path / "run.json", 4 * CHUNK
    cut = md.simulate(ONE, 40, length, 1, seconds=1000, checkpoint=path, progress=lambda run: time_is_up())
    assert cut.length == length and 1 <= cut.frames < 40
    assert json.loads(path.read_text())["tally"]["errors"]["total"] == cut.errors


def test_frames_are_cut_to_the_length_that_keeps_the_most():
    frames = [RunningCounts() for _ in range(3)]
    for frame, stretches in zip(frames, (5000, 3001, 7), strict=True):
        for k in range(1, stretches + 1):
            frame.note(10 * k, 2.0 * k, 8.0 * k)
    cut = cut_to_one_length(frames)
    assert max(len(frame.marks) for frame in frames) < 1024
    assert (cut.tally.frames, cut.length, cut.parts) == (2, 30_000, 32)
    assert (cut.tally.errors.total, cut.tally.squared_errors.total) == (12_000, 48_000)
