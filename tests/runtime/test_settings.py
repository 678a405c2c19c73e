"""A user's global settings neither change our answers nor are changed."""

import decimal
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager

import flint
import mpmath
import numpy as np
import pytest
import sympy as sp

import markovdecon as md
from markovdecon.errors import warn
from markovdecon.runtime.boundary import exported


def present_settings():
    return np.geterr(), repr(decimal.getcontext()), flint.ctx.prec, mpmath.mp.prec


@contextmanager
def awkward_settings():
    coarse = decimal.Context(2, decimal.ROUND_DOWN, traps=[decimal.Inexact, decimal.FloatOperation])
    with np.errstate(all="raise"), decimal.localcontext(coarse), flint.ctx.workprec(10), mpmath.workprec(10):
        before = present_settings()
        yield
        assert present_settings() == before


def answers(sigma):
    system = md.System(md.GaussianChannel(sigma))
    theory = md.analyze(md.OneState(system))
    return [
        md.BCJR(system).posterior([0.0, 9.0, 1.0, 2.0]).tolist(),
        md.simulate(md.OneState(system), 3, 50, seed=1),
        str(theory.ber()),
        str(theory.ber(digits=20)),
        theory.process.stationary().probability([0]),
        str(theory.formulas()),
    ]


def test_the_answers_are_the_usual_ones():
    with awkward_settings():
        found = answers(0.123)
    assert found == answers(0.123)


def test_the_settings_come_back_after_an_error():
    with awkward_settings(), pytest.raises(md.InputError):
        md.GaussianChannel(-1)


def test_a_higher_precision_and_silenced_warnings_are_left_alone():
    seen = []
    with mpmath.workprec(200), np.errstate(over="ignore", under="raise"):
        exported(lambda: seen.extend(present_settings()), __name__)()
    assert (seen[0]["over"], seen[0]["under"], seen[-1]) == ("ignore", "ignore", 200)


def test_a_printed_bar_owes_nothing_to_the_decimal_context():
    estimate = md.Estimate(
        0.1234567890126, 0.1234567890126 - 1.99e-12, 0.1234567890126 + 1.99e-12, "numerical"
    )
    with awkward_settings():
        assert md.Estimate.__str__.__wrapped__(estimate) == "0.123456789013 ± 2.4e-12 (numerical)"


def test_public_functions_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(md.simulate)) is md.simulate


def test_a_warning_points_to_the_users_line():
    with pytest.warns(UserWarning) as caught:
        exported(warn, __name__)("careful")
    assert caught[0].filename == __file__


SMALL = "from markovdecon.compiled.jitting import log_add_exp; found = log_add_exp(0.0, 0.0)"
BCJR = """
import numpy as np, markovdecon as md
decoder, samples = md.BCJR(md.System(md.GaussianChannel(0.7))), [0.2, 0.9, 1.4, 2.8, 2.9]
found = decoder.posterior(np.tile(samples, (20_000, 1)))[-1, 0]
"""


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        pytest.param(SMALL, np.log(2), id="small"),
        pytest.param(BCJR, 0.36544874, id="BCJR", marks=pytest.mark.deep),
    ],
)
def test_our_code_is_compiled_though_the_users_own_is_not(program, expected):
    program += """
import numba
from markovdecon.compiled.jitting import log_add_exp
print(found, type(log_add_exp.dispatcher).__name__, type(numba.njit(lambda: 0)).__name__)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "MARKOVDECON_CACHE": "off"}
    found, *kinds = subprocess.check_output(
        [sys.executable, "-c", program], env=environment, text=True
    ).split()
    assert float(found) == pytest.approx(expected) and kinds == ["CPUDispatcher", "function"]


def test_input_beyond_pythons_limits_is_an_input_error():
    x = deep = sp.Symbol("x", real=True)
    for _ in range(2000):
        deep = sp.Function("f")(deep, evaluate=False)
    with pytest.raises(md.InputError, match="nested too deeply"):
        md.Noise(x, deep)
    with pytest.raises(md.InputError, match=r"sigma|too large"):
        md.GaussianChannel(-(10**5000))
    with pytest.raises(md.InputError, match="too large"):
        md.Estimate(10**400, 0, 10**401, "numerical").to_dict()
