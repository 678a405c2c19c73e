"""Where an interval reaches 0, its upper limit is shown and its value is not."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from subjects import Differences

import markovdecon as md
from markovdecon import plots
from markovdecon.analysis.curves import Curves
from markovdecon.analysis.tally import Sums
from markovdecon.cli.main import main


@pytest.mark.parametrize("basis", ["statistical", "numerical", "enclosure"])
def test_tables_and_plots_show_the_limit_alone(basis):
    unseen, seen = md.Estimate(1.4e-17, 0.0, 6e-8, basis), md.Estimate(0.01, 0.009, 0.011, basis)
    excess = md.Estimate(-1.4e-17, -1e-16, 6e-8, basis)
    curves = Curves((0.0, 16.0), {"mine": (seen, unseen)}, None, 1, {"mine": (seen, excess)})
    for table in (repr(curves), curves._repr_html_()):
        assert table.count(f"at most 6e-8 ({basis})") == 2 and "1.4e-17" not in table and "0.01 in" in table
    ax = plots.plot_curves(curves, Figure().subplots())
    heights = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    assert np.nanmin(heights) == 6e-8 and ax.get_ylim()[0] > 1e-9
    assert "upper limit" in [text.get_text() for text in ax.get_legend().texts]


def test_a_signed_quantity_and_an_exact_zero_keep_their_values():
    assert str(md.Estimate(0.0, -0.5, 0.5, "statistical")).startswith("0 in [-0.5, 0.5]")
    assert str(md.Estimate(0.0, 0.0, 0.0, "enclosure")).startswith("0.0 ± 0")


def test_a_small_fraction_of_an_error_is_no_evidence_of_a_rate():
    assert Sums(0.05, 0.05**2, 0.05**2 / 200).mean(50, 10_000, 0.95).lower == 0
    assert Sums(1e-180, 0.0, 0.0).mean(50, 10_000, 0.95).lower == 0
    assert Sums(1.0, 1.0, 1 / 200).mean(50, 10_000, 0.95).lower > 0


@pytest.mark.parametrize("length", ["--length 100", pytest.param("", marks=pytest.mark.deep)])
def test_the_commands_show_no_value_where_errors_are_too_rare(length, tmp_path, capsys):
    system = "--decoder viterbi --encoder fir:1,0.5 --source iid:2 --levels=-1,1 --snr-db 16 --seed 1"
    assert main(f"curve {system} {length} --symbols 1000 -o {tmp_path / 'curve.csv'}".split()) == 0
    assert main(f"simulate {system} --frames 1 --length 100".split()) == 0
    assert capsys.readouterr().out.count("at most 0.") == 2
    (row,) = csv.DictReader((tmp_path / "curve.csv").read_text().splitlines())
    assert row["ber"] == "" and float(row["lower"]) == 0 < float(row["upper"])


def test_a_comparison_is_not_made_at_a_value_that_is_not_known():
    rare, frequent = (Differences(md.System(md.CorrelatedChannel(sigma, 0.1))) for sigma in (0.03, 0.5))
    with pytest.raises(md.AccuracyError, match="the first BER is at most"):
        md.compare(rare, frequent, symbols=1000, seed=1)
