"""The question, under its former name."""

from markovdecon.markov.passage import Passage

__all__ = ["Passage"]
