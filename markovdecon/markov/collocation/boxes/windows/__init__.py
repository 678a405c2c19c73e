"""Boxes on a growing window of an unbounded space, for first passage and for long tails."""
