import json
import os
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from subjects import Differences, Threshold, paper_system, theory_of

import markovdecon as md
from markovdecon.analysis import simulation
from markovdecon.analysis.experiment import CHUNK, Experiment
from markovdecon.cli.main import main

ONE = md.OneState(paper_system())


@pytest.mark.parametrize("limit", [{"frames": 3000}, {"errors": 200_000}, {"precision": 0.005}])
def test_counts_do_not_depend_on_the_workers(limit):
    runs = [md.simulate(ONE, length=500, seed=7, workers=workers, **limit) for workers in (1, 3)]
    with ThreadPoolExecutor(2) as pool:
        assert runs[0] == runs[1] == md.simulate(ONE, length=500, seed=7, executor=pool, **limit)
    assert runs[0].stopped_by == next(iter(limit))


def test_limits_are_met():
    assert md.simulate(ONE, errors=100_000, seed=1).errors >= 100_000
    assert md.simulate(ONE, precision=0.01, seed=1).ber.width <= 0.02 * 0.26
    assert md.simulate(ONE, seconds=1e-6).stopped_by == "seconds"
    unseeded = md.simulate(ONE, 10, 100)
    assert md.simulate(ONE, 10, 100, unseeded.seed) == unseeded


def test_blocks_share_no_noise():
    system = md.System(md.GaussianChannel(1), source=md.Bernoulli(0))
    experiment = Experiment(md.OneState(system), system, 1000, None, 1)
    first, second = (next(experiment.chunks(block)).samples.copy() for block in (0, 1))
    assert not np.intersect1d(first, second).size


@pytest.mark.parametrize(
    ("snr_db", "frames", "length"), [(0, 100, 100), (17, 200, 100), (5, 1, 20_000), (16, 1, 20_000)]
)
def test_intervals_cover_the_truth(snr_db, frames, length):
    theory = theory_of(md.OneState, snr_db)
    truth = theory.ber(horizon=length).value
    assert (
        np.mean([truth in md.simulate(theory.decoder, frames, length, seed).ber for seed in range(300)])
        >= 0.92
    )


def test_intervals_allow_for_bursts_and_are_no_wider():
    theory = theory_of(md.OneState, 12)
    run = md.simulate(theory.decoder, 2000, 1000, seed=1)
    assert run.ber.width == pytest.approx(
        2 * 1.96 * (theory.error_variance().value / run.symbols) ** 0.5, rel=0.08
    )
    assert run.ber.width > 1.25 * 2 * 1.96 * (run.ber.value / run.symbols) ** 0.5


def test_no_errors_give_an_upper_bound():
    ber = md.simulate(md.OneState(paper_system(30)), 100, 1000, seed=1).ber
    assert ber.value == ber.lower == 0 and 3e-5 < ber.upper < 1e-3


def test_a_long_stream_takes_constant_memory():
    md.simulate(ONE, 1, 2 * CHUNK, seed=1)
    tracemalloc.start()
    run = md.simulate(ONE, 1, 200 * CHUNK, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * CHUNK and run.ber.value == pytest.approx(0.257, abs=0.001)


def test_a_delayed_decoder_is_aligned_across_chunks():
    assert md.simulate(md.CausalBCJR(paper_system(), 2), 1, 2 * CHUNK + 5, seed=1).ber.value == pytest.approx(
        0.193, abs=0.005
    )


def test_a_given_input_and_a_plain_decoder():
    bits = [0, 1] * 20
    assert (
        theory_of(md.OneState).cber(bits).value
        in md.simulate(ONE, 20_000, inputs=bits, seed=1, confidence=0.9999).ber
    )
    assert md.simulate(Differences(paper_system()), 200, 500, seed=1).ber.value == pytest.approx(
        0.2647, abs=0.01
    )


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, settings, chunks = (
        tmp_path / "run.json",
        {"frames": 4000, "length": 500, "seed": 3},
        Experiment.chunks,
    )
    unbroken = md.simulate(ONE, **settings)

    def interrupted(self, block):
        if block == 4:
            raise KeyboardInterrupt
        return chunks(self, block)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Experiment, "chunks", interrupted)
        md.simulate(ONE, **settings, checkpoint=path)
    assert json.loads(path.read_text())["tally"]["blocks"] == 4
    assert md.simulate(ONE, **settings | {"seed": None}, checkpoint=path, workers=2) == unbroken


def test_progress_is_saved_while_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_SAVE_EVERY", 0)
    path, seen = tmp_path / "run.json", []
    md.simulate(
        ONE,
        2000,
        500,
        3,
        checkpoint=path,
        progress=lambda run: seen.append(json.loads(path.read_text())["tally"]["frames"]),
    )
    assert 0 < seen[0] < 2000


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = tmp_path / "run.json"
    path.write_bytes((Path(__file__).parent / "checkpoint_v1.json").read_bytes())
    assert md.simulate(ONE, 2000, 500, checkpoint=path) == md.simulate(ONE, 2000, 500, 3)


def test_foreign_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.json"
    md.simulate(Threshold(paper_system()), 10, 100, 1, checkpoint=path)
    saved = path.read_text()
    others = [
        (Threshold(paper_system(), 0.600001), 1),
        (Threshold(paper_system(6)), 1),
        (ONE, 1),
        (Threshold(paper_system()), 2),
    ]
    for decoder, seed in others:
        with pytest.raises(md.InputError, match="another experiment"):
            md.simulate(decoder, 10, 100, seed, checkpoint=path)
    assert path.read_text() == saved
    for text, cause in [
        (saved[:99], "damaged"),
        (saved.replace('"version": 2', '"version": 9'), "version 9"),
        (saved.replace('"blocks": 1', '"blocks": 2'), "edited"),
    ]:
        path.write_text(text)
        with pytest.raises(md.InputError, match=cause):
            md.simulate(Threshold(paper_system()), 10, 100, 1, checkpoint=path)
        assert path.read_text() == text


@pytest.mark.parametrize(
    "settings",
    [{"frames": 0}, {"length": 0}, {"workers": 0}, {"seed": -1}, {"precision": 2}, {"frames": 1.5}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(md.InputError, match=next(iter(settings))):
        md.simulate(ONE, **settings)


def test_dask_with_a_users_rule_and_a_killed_worker(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    rule = tmp_path / "mine.py"
    rule.write_text(
        "import markovdecon as md\nclass Mine(md.RuleDecoder):\n  def rule(self, r, m): return "
        "md.Step(r > 0.6, r > 0.6)\n"
    )
    expected = md.simulate(Threshold(paper_system()), 20_000, 1000, seed=1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(run):
            while victims:
                assert run.frames < 20_000
                os.kill(victims.pop(), signal.SIGTERM)

        assert (
            md.simulate(
                Threshold(paper_system()), 20_000, 1000, 1, executor=client.get_executor(), progress=kill_one
            )
            == expected
        )
        assert not victims
        command = (
            f"simulate --decoder {rule}:Mine --snr-db 5 --frames 20000 --seed 1 --json --scheduler "
            f"{cluster.scheduler_address}"
        )
        assert main(command.split()) == 0
    assert json.loads(capsys.readouterr().out)["errors"] == expected.errors
