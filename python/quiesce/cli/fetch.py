"""`quiesce fetch`: collect a run that was left with a device."""

from pathlib import Path
from typing import Annotated

import typer

from quiesce.cli import options
from quiesce.cli.backends import backend_of_run
from quiesce.cli.destinations import OutputError, Outputs
from quiesce.cli.output import print_json, print_text, progress
from quiesce.cli.show import as_document


def command(
    run_id: options.RunId,
    max_seconds: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="A new cap on the run's device time.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the run's record, for quiesce.load.")
    ] = None,
    report: options.Report = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
) -> None:
    """Wait for a run on a real device, run any rounds that it has left, and show its results."""
    from quiesce.estimator import resume

    outputs = Outputs(save, report, csv, None)
    outputs.check([])
    with progress("fetching") as update:
        backend = backend_of_run(run_id)
        results = resume(run_id, backend, max_seconds=max_seconds, progress=update).result()
    if as_json:
        print_json({"id": run_id, "pubs": [as_document(result) for result in results]})
    else:
        print_text(results)
    faults, _ = outputs.write(results[0] if len(results) == 1 else results, None)
    if faults:
        raise OutputError(" ".join(faults))
