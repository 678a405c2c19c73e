"""``markovdecon simulate``."""

from argparse import Namespace
from contextlib import nullcontext

from markovdecon.analysis.simulation import simulate
from markovdecon.cli.building import actual_of, decoder_of, heading, heading_fields, system_of
from markovdecon.cli.cluster import cluster
from markovdecon.cli.showing import progress_bar, tell
from markovdecon.files.writing import as_json


def run(options: Namespace) -> None:
    decoder = decoder_of(options, system_of(options))
    actual = actual_of(options, decoder.system)
    settings = {
        name: getattr(options, name)
        for name in ("errors", "precision", "seconds", "confidence", "checkpoint")
    }
    remote = nullcontext((None, 1)) if options.scheduler is None else cluster(options.scheduler)
    with remote as (executor, tasks), progress_bar("simulating") as show:
        result = simulate(
            decoder,
            options.frames,
            options.length,
            options.seed,
            max(options.workers, tasks) if executor else options.workers,
            actual=actual,
            executor=executor,
            progress=lambda run: show(run.frames, options.frames, f"{run.errors:,} errors, BER {run.ber}"),
            **settings,
        )
    if options.length and result.length < options.length:
        unsaved = "; the checkpoint holds whole frames only" if options.checkpoint else ""
        tell(f"the time ran out before any frame ended, so these counts are of shorter frames{unsaved}")
    if options.json:
        print(as_json({**heading_fields(options, decoder, actual), **result.to_dict()}))
        return
    print(f"{heading(decoder, actual)}: {result}")
    if len(decoder.system.source.levels) > 2:
        print(f"mean square error {result.mean_square_error}")
