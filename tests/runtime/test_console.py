"""Consoles that cannot show Greek letters and mathematical signs."""

import ast
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
import sympy as sp

import markovdecon as md
from markovdecon.cli.main import main
from markovdecon.results.tables import text_table
from markovdecon.runtime.console import spelled


def attach_console(monkeypatch, encoding):
    """Returns a function that gives what has been printed."""
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    return lambda: console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(("encoding", "sign"), [("ascii", "+/-"), ("cp1252", "±"), ("utf-8", "±")])
def test_results_can_be_printed(encoding, sign, monkeypatch):
    d = sp.Symbol("d", integer=True)
    verdict = md.check_drift(
        md.CountableChain(d, {-1: sp.Piecewise((0.5, d > 0), (0, True)), 1: 0.25}, lower=0)
    )
    printed = attach_console(monkeypatch, encoding)
    print(verdict, [verdict], verdict.certificate, md.Estimate(0.5, 0.4999, 0.5001, "numerical"))
    print(md.InputError("σ ≤ 0"))
    assert ("ΔV" if encoding == "utf-8" else "Delta V") in printed() and "\\u" not in printed()
    assert f"0.5 {sign} " in printed()
    assert "ΔV" in verdict.to_dict()["reason"]


def test_results_whose_classes_were_never_named_can_be_printed():
    program = """
import markovdecon as md
decoder = md.OneState(md.System(md.GaussianChannel(0.5)))
print(md.curve([decoder], [5]).bers["OneState"][0], md.analyze(decoder).verdicts())
"""
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert "+/-" in printed and "Delta V" in printed


def test_commands_spell_out_what_the_console_lacks(monkeypatch):
    printed = attach_console(monkeypatch, "ascii")
    assert main(["analyze", "--decoder", "one-state", "--snr-db", "5"]) == 0
    assert "Delta V" in printed() and "+/-" in printed() and "\\" not in printed()


def test_tables_stay_aligned_and_labels_stay_apart(monkeypatch):
    attach_console(monkeypatch, "ascii")
    assert text_table([["σ", "x"], ["é", "y"], ["e", "z"]]) == "sigma  x\n\\xe9   y\ne      z"


def test_every_sign_in_a_message_has_a_spelling():
    unspelled = set()
    for path in Path(md.__file__).parent.rglob("*.py"):
        # The readers of files know words and signs of many languages, which they do not print.
        if path.parent.name != "files" and path.name != "canvas.py":
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            texts = [x.value for x in nodes if isinstance(x, ast.Constant) and id(x) not in docstrings]
            signs = {sign for text in texts if isinstance(text, str) for sign in text if not sign.isascii()}
            unspelled |= {sign for sign in signs if "\\" in spelled(sign, "ascii")}
    assert not unspelled
