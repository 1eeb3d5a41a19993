"""`quiesce show`: open a saved run, fit it again, and report it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.destinations import OutputError, Outputs
from quiesce.cli.output import print_json, print_text
from quiesce.cli.run import ARRAYS, JSON_METADATA
from quiesce.errors import check_choice


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved run, of one pub or many.")],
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
    if isinstance(result, Results) and len(result) == 1:
        result = result[0]
    if method is not None:
        check_choice("method", method := method.lower(), (*NAMES, *EXTRAPOLATORS))
        result = result.combine(method=method if method in NAMES else ZNE(extrapolator=method))
    faults, _ = outputs.write(result, None)
    print_json(as_document(result)) if as_json else print_text(result)
    if faults:
        raise OutputError(" ".join(faults))


def as_document(result: Any) -> dict[str, Any]:
    """One pub's result, or a list of them under "pubs"."""
    from quiesce.results.result import Results
    from quiesce.results.tables import observable_names

    if isinstance(result, Results):
        return {"pubs": list(map(as_document, result))}
    estimand, metadata = result._record.estimand, result.metadata
    return {
        "observables": observable_names(estimand),
        "parameters": estimand.given,
        **{key: result.data[key] for key in ARRAYS},
        **{key: metadata.get(key) for key in ("reason", *JSON_METADATA)},
    }
