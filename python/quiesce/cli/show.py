"""`quiesce show`: open a saved run, fit it again, and report it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.destinations import OutputError, Outputs
from quiesce.cli.output import print_json, print_text
from quiesce.cli.run import ARRAYS, JSON_METADATA
from quiesce.errors import InputError, check_choice


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A run, from quiesce run --save.")],
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            "-m",
            metavar="NAME",
            help="Fit the same shots again: by a method, or by linear, exponential or richardson.",
        ),
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Keep the new fit.")] = None,
    report: options.Report = None,
    plot: options.FitPlot = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
) -> None:
    """Open a saved run, fit it again, and report it. No shot is spent."""
    from quiesce.methods import NAMES
    from quiesce.methods.zne import EXTRAPOLATORS, ZNE
    from quiesce.results.result import Results, load

    outputs = Outputs(save, report, csv, plot)
    outputs.check([file])
    result = load(file)
    if isinstance(result, Results):
        if len(result) > 1:
            raise InputError(
                f"{file} holds {len(result)} pubs, and this command shows one. Open it in Python, "
                "with quiesce.load."
            )
        result = result[0]
    if method is not None:
        check_choice("method", method := method.lower(), (*NAMES, *EXTRAPOLATORS))
        result = result.combine(method=method if method in NAMES else ZNE(extrapolator=method))
    faults, _ = outputs.write(result, None)
    print_json(as_document(result)) if as_json else print_text(result)
    if faults:
        raise OutputError(" ".join(faults))


def as_document(result: Any) -> dict[str, Any]:
    from quiesce.results.tables import observable_name

    estimand, metadata = result._record.estimand, result.metadata
    return {
        "observables": [observable_name(estimand, k) for k in range(len(estimand.constants))],
        "parameters": estimand.given,
        **{key: result.data[key] for key in ARRAYS},
        **{key: metadata.get(key) for key in ("reason", *JSON_METADATA)},
    }
