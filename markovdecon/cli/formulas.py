"""``markovdecon formulas``."""

from argparse import Namespace

from markovdecon.analysis.theory import analyze
from markovdecon.cli.building import decoder_of, system_of
from markovdecon.cli.showing import tell
from markovdecon.files.writing import as_json


def run(options: Namespace) -> None:
    formulas = analyze(decoder_of(options, system_of(options, needs_noise=False))).formulas()
    if options.json:
        print(as_json(formulas.to_dict() | ({"latex": formulas.latex()} if options.latex else {})))
    elif options.latex:
        print(formulas.latex())
        for note in formulas.notes:
            tell(note)
    else:
        print(formulas)
