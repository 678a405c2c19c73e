"""Verdicts that rest on a function V of the level, the phase and a bounded memory."""
