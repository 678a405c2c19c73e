"""Answers from sample paths, with confidence intervals."""
