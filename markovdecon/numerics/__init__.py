"""Error bars, and the ways from a sympy expression to a number that can be trusted."""
