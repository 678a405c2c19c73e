"""First passage on one level and its phases. What stops a path early is written into the chain."""

import math

from markovdecon.errors import AccuracyError
from markovdecon.markov.description.process import stopped
from markovdecon.markov.lattice import hitting, truncation
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.passage import Passage
from markovdecon.results.estimate import Estimate

# Rounding can tip a mean time into infinity only from near there.
_LONG_TIME = 1e6


def first_passage(chain: LatticeForm, question: Passage) -> Estimate:
    if question.is_time:
        return _mean_time(chain, question)
    if question.within is not None:
        ended = LatticeForm(stopped(chain.description, question.ending), chain.notation)
        return truncation.carry_out(question.at_the_horizon(), [ended])
    if question.avoiding != 0:
        chain = LatticeForm(stopped(chain.description, question.avoiding), chain.notation)
    return hitting.probability(chain, question.target, (question.start.phase, question.start.level))


def _mean_time(chain: LatticeForm, question: Passage) -> Estimate:
    """The mean time, unless a rounded float decides whether it is finite."""
    start = question.start.phase, question.start.level
    time = hitting.mean_time(chain, question.target, start)
    for reading in chain.description.readings if time.upper > _LONG_TIME else ():
        other = hitting.mean_time(LatticeForm(reading, chain.notation), question.target, start)
        if math.isinf(other.upper) != math.isinf(time.upper):
            raise AccuracyError(
                "whether the mean time is finite hangs on a rounding error: use exact numbers"
            )
    return time
