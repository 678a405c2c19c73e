"""Formulas as Fagnani and Fosson print them. They are checked; nothing is computed from them."""

import sympy as sp
from sympy import Eq, Piecewise, Rational, erfc, log, sqrt

ALPHA, BETA = sp.symbols("alpha beta", real=True)
D, SIGMA, C = sp.Symbol("d", integer=True), sp.Symbol("sigma", positive=True), sp.Symbol("c", positive=True)
Z1 = sp.Symbol("z_1", positive=True)
HALF = Rational(1, 2)

C_ALPHA = sqrt(sp.exp(1 / SIGMA**2) / (ALPHA * (1 - ALPHA)))
Z1_EQUATION = (1 - ALPHA) * sp.exp(-1 / SIGMA**2) * Z1**2 + (2 * ALPHA - 1) * Z1 - ALPHA


def _above(x: sp.Expr) -> sp.Expr:
    return erfc(x / (sqrt(2) * SIGMA)) / 2


def _h(x: sp.Expr, y: sp.Expr, z: sp.Expr) -> sp.Expr:
    return _above(SIGMA**2 * log(x * (1 - z) / z) + y + HALF)


_LOW, _HIGH, _BAR = 1 / (1 + C), C / (1 + C), 1 / (1 - ALPHA)


def _kept(y: sp.Expr) -> sp.Expr:
    inside = Piecewise((0, BETA <= _LOW), (_h(ALPHA, y, BETA) - _h(ALPHA, y, _LOW), True))
    return Piecewise((0, Eq(ALPHA, 0)), (_h(1, y, BETA), Eq(ALPHA, 1)), (inside, True))


def _dropped(y: sp.Expr) -> sp.Expr:
    inside = Piecewise((_h(_BAR, y, BETA), BETA <= _HIGH), (_h(_BAR, y, _HIGH), True))
    return Piecewise((_h(1, y, BETA), Eq(ALPHA, 0)), (0, Eq(ALPHA, 1)), (inside, True))


_STAYING = Piecewise(
    (_h(1, D, BETA), Eq(ALPHA, 0) | Eq(ALPHA, 1)),
    (_h(_BAR, D, BETA), BETA <= _LOW),
    (_h(ALPHA, D, BETA) - _h(ALPHA, D, _LOW) + _h(_BAR, D, BETA), BETA <= _HIGH),
    (_h(ALPHA, D, BETA) - _h(ALPHA, D, _LOW) + _h(_BAR, D, _HIGH), True),
)

# One State, by input and jump.
ONE_STATE = {
    (0, 1): _above(D + HALF),
    (0, 0): 1 - _above(D + HALF),
    (1, 0): _above(D - HALF),
    (1, -1): 1 - _above(D - HALF),
}

# Two States, by label: the input (None for the average), the jump, and P((α, d), (0, β) × {d + jump}).
TWO_STATES = {
    "d0": (0, 0, _kept(D)),
    "d1": (1, 0, _dropped(D)),
    "dp0": (0, 1, _dropped(D + 1)),
    "dm1": (1, -1, _kept(D - 1)),
    "sum_up1": (None, 0, _STAYING / 2),
    "sum_up2": (None, 1, _dropped(D + 1) / 2),
    "sum_up3": (None, -1, _kept(D - 1) / 2),
}

_TILT = SIGMA**2 * log(sqrt(ALPHA / (1 - ALPHA)))
LEVEL_JUMPS = {1: _above(_TILT + D + 1) / 2, -1: HALF - _above(_TILT + D) / 2}

TWO_STATES_ERROR = (_above(SIGMA**2 * log(Z1) + D + HALF) + 1 - _above(SIGMA**2 * log(Z1) + D - HALF)) / 2

_DELTA = 1 / (2 * (abs(D) + 10))
DRIFT_FUNCTION = Piecewise(
    (D**2, ((D >= 0) & (ALPHA >= _DELTA)) | ((D < 0) & (ALPHA <= 1 - _DELTA))), (D**2 + 2 * abs(D), True)
)
