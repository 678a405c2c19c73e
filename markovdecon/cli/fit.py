"""``decode --fit``: from the options to a fit, and from a fit back to options."""

import math
from argparse import Namespace

import numpy as np

from markovdecon.cli.building import numbers, system_of
from markovdecon.errors import InputError
from markovdecon.fitting.results import Fit
from markovdecon.model.system import System

# What stands in for a bare encoder until it has been fitted.
_STAND_INS = {"leaky": "leaky:0.5", "fir": "fir:1,0.5"}


def check_fit_options(options: Namespace) -> System | None:
    """A system of the kind that is to be fitted, or None if none is."""
    if options.taps is not None and not (options.fit and options.encoder == "fir"):
        raise InputError("--taps is the number of taps to fit, and goes with --encoder fir --fit")
    if not options.fit:
        return None
    is_family = options.encoder.partition(":")[0] in ("integrator", "leaky", "fir")
    if not is_family or (options.channel, options.source, options.snr_db) != ("gaussian", "bernoulli", None):
        raise InputError(
            "--fit is for bits, Gaussian noise and the encoders integrator, leaky and fir, and takes --sigma "
            "rather than --snr-db"
        )
    if options.encoder == "fir" and options.taps is None:
        raise InputError("say how many taps to fit with --taps N, or give them as --encoder fir:TAP,TAP,...")
    stand_in = {"encoder": _STAND_INS.get(options.encoder, options.encoder)}
    return system_of(Namespace(**vars(options) | stand_in), needs_noise=False)


def fitted_to(samples: np.ndarray, known: np.ndarray | None, options: Namespace) -> Fit:
    # The optimisers are slow to import, and a plain decode needs none.
    from markovdecon.fitting.estimation import fit

    encoder, _, argument = options.encoder.partition(":")
    values = numbers(argument, "--encoder") if argument else None
    return fit(
        samples,
        encoder=encoder,
        sigma=options.sigma,
        tau=options.tau,
        start=options.start,
        p_one=options.p_one,
        baseline=options.baseline,
        pole=values[0] if values and encoder == "leaky" else None,
        taps=(values or options.taps) if encoder == "fir" else None,
        inputs=known,
        gaps=True,
    )


def _figure(value: float, error: float | None) -> str:
    """The value, to one digit more than its standard error warrants, and to three digits at least."""
    if error is None or not value:
        return f"{value:.15g}"
    leading = math.floor(math.log10(abs(value)))
    last = math.floor(math.log10(error)) - 1 if 0 < error < math.inf else leading
    return f"{value:.{min(max(leading - last + 1, 3), 17)}g}"


def _options_for(fit: Fit) -> str:
    """The options that name the fitted system, in any command."""

    def option(name: str) -> str:
        return f"--{name.replace('_', '-')} {_figure(getattr(fit, name), _errors(fit, name)[0])}"

    if fit.taps is not None:
        errors = _errors(fit, "taps") * len(fit.taps)
        taps = ",".join(_figure(tap, error) for tap, error in zip(fit.taps, errors, strict=False))
        encoder, names = [f"--encoder fir:{taps}"], ["baseline"]
    elif fit.pole is not None:
        # Rounding must not take a pole up to 1.
        error = _errors(fit, "pole")[0]
        encoder = [f"--encoder leaky:{_figure(fit.pole, error and min(error, 1 - abs(fit.pole)))}"]
        names = ["tau", "baseline", *(["start"] if fit.start != fit.baseline else [])]
    else:
        encoder, names = [], ["tau", "start"]
    return " ".join([*encoder, *map(option, ["sigma", *names, "p_one"])])


def _errors(fit: Fit, name: str) -> tuple[float | None, ...]:
    found = fit.standard_errors.get(name)
    return found if isinstance(found, tuple) else (found,)


def fit_data(fit: Fit) -> dict[str, object]:
    """The fit, for JSON."""
    return {
        "encoder": fit.encoder,
        **fit.to_dict(),
        "standard_errors": fit.standard_errors,
        "evidence": fit.evidence,
        "options": _options_for(fit),
    }


def fit_lines(fit: Fit, decoder: str) -> list[str]:
    """The fitted system, its standard errors, and the commands that give its error rate."""
    if fit.p_one == 0:
        level = fit.start if fit.baseline is None else fit.baseline
        level_error = _errors(fit, "start" if fit.baseline is None else "baseline")[0]
        sigma = _figure(fit.sigma, _errors(fit, "sigma")[0])
        found = f"noise with σ = {sigma} about {_figure(level, level_error)} fits as well"
        return [f"fitted: no steps{' of this model (see the warnings)' * bool(fit.warnings)}; {found}"]
    options = _options_for(fit)
    errors = (
        f"{name.replace('_', '-')} {','.join(f'{error:.2g}' for error in _errors(fit, name))}"
        for name in fit.standard_errors
    )
    return [
        f"fitted: {options}",
        f"standard errors: {', '.join(errors) or 'none, as every parameter was given'}",
        "the error rate to expect on this system, of the decoder used here and of a simple causal one:",
        f"  markovdecon simulate --decoder {decoder} {options}",
        f"  markovdecon analyze --decoder one-state {options}",
    ]
