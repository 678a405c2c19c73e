"""Labels that the usual font lacks."""

import warnings

import pytest
from matplotlib.figure import Figure

from markovdecon.plots.canvas import legible


def drawn(label):
    """The label as it is drawn, and the warnings on the way."""
    ax = Figure().subplots()
    text = ax.text(0, 0, label, family="DejaVu Sans")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        legible(ax).figure.draw_without_rendering()
    return text, [str(warning.message) for warning in caught]


def test_another_font_stands_in():
    # matplotlib's own STIX fonts have this script capital, and DejaVu Sans has not.
    text, said = drawn("state \U0001d49c")
    assert text.get_text() == "state \U0001d49c" and len(text.get_fontfamily()) == 2 and not said


@pytest.mark.parametrize("characters", ["\U00018b00\U00018b01", "東京"])
def test_characters_that_no_font_has_get_one_note(characters):
    text, said = drawn(characters)
    if len(text.get_fontfamily()) > 1:
        pytest.skip("a font that has them is installed")
    assert text.get_text() == "".join(f"<U+{ord(x):X}>" for x in characters)
    assert len(said) == 1 and "no installed font" in said[0]
