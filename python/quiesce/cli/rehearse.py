"""`quiesce rehearse`: rank the methods for a circuit in a file, on the simulator."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.backends import load_device
from quiesce.cli.destinations import check_picture, save_picture
from quiesce.cli.inputs import read_inputs
from quiesce.cli.output import print_json, print_table, print_text, progress


def command(
    file: options.CircuitFile,
    backend: options.Backend,
    observable: options.Observables = None,
    observable_file: options.ObservableFiles = None,
    parameter: options.Parameters = None,
    parameter_file: options.ParameterFile = None,
    method: Annotated[
        list[str] | None,
        typer.Option("--method", "-m", metavar="NAME", help="Try only this. May be repeated."),
    ] = None,
    shots: Annotated[int, options.count_option("Total shots for each parameter set.")] = 100_000,
    drift: Annotated[
        float,
        typer.Option(metavar="SIGMA", help="How far true error rates stray from the calibration."),
    ] = 0.3,
    lifelike: Annotated[
        bool, typer.Option(help="Add the noise of waits, ZZ and crosstalk to that of the gates.")
    ] = True,
    seed: options.Seed = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a picture of the ranking.")
    ] = None,
    calibration: options.Calibration = None,
    as_json: options.Json = False,
) -> None:
    """Rank the methods for a circuit, on simulated copies of a device."""
    from quiesce import plots
    from quiesce.workflow.rehearsal import rehearse

    check_picture(plot)
    with progress("reading") as update:
        inputs = read_inputs(file, observable, observable_file, parameter, parameter_file)
        ranking = rehearse(
            inputs.pub,
            load_device(backend, calibration),
            shots=shots,
            methods=[name.lower() for name in method] if method else None,
            drift=drift,
            lifelike=lifelike,
            seed=seed,
            progress=update,
        )
    if as_json:
        print_json({"best": ranking.best, **asdict(ranking)})
    else:
        _print_report(ranking)
    if plot:
        save_picture(plots.rehearsal(ranking).figure, plot)


def _print_report(ranking: Any) -> None:
    table = ranking._table()
    headers = [header.capitalize() for header in table.headers]
    print_table(headers, table.rows, right=range(1, len(headers)))
    print_text(f"\n{table.title}.")
    for name, reason in ranking.refused.items():
        print_text(f"Not tried, {name}: {reason}")
