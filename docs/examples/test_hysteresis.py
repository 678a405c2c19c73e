from hysteresis import Hysteresis

from markovdecon.testing import DecoderLaws


class TestHysteresis(DecoderLaws):
    decoder = Hysteresis
