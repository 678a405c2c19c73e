"""Property tests for your own decoders, channels, encoders and processes. This needs the ``test`` extra.

Subclass a suite in a test file, and say what it is about::

    class TestMine(DecoderLaws):
        decoder = Mine

Every law is seeded, so a verdict repeats. Over seeds, a statistical law would fail a correct subject
with a probability of at most about ``FALSE_ALARM``.
"""

from importlib.util import find_spec

if find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        'markovdecon.testing needs Hypothesis: install markovdecon with its "test" extra'
    )

from markovdecon.testing import strategies
from markovdecon.testing.decoder_laws import DecoderLaws
from markovdecon.testing.model_laws import ChannelLaws, EncoderLaws
from markovdecon.testing.process_laws import ProcessLaws
from markovdecon.testing.suite import FALSE_ALARM

__all__ = ["FALSE_ALARM", "ChannelLaws", "DecoderLaws", "EncoderLaws", "ProcessLaws", "strategies"]
