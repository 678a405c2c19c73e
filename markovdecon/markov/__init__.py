"""Markov processes and their solvers. Nothing here knows of decoding."""
