"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer


def _count(text: str | int) -> int:
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if number < 1 or not number.is_integer():
        raise typer.BadParameter(f"{text!r} is not a positive whole number, such as 4000 or 1e5.")
    return int(number)


def count_option(help: str) -> typer.models.OptionInfo:
    """An option for a positive whole number, which may be written 1e5."""
    return typer.Option(parser=_count, metavar="N", help=help)


CircuitFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="The circuit, as OpenQASM 2, OpenQASM 3 or QPY.")
]
Backend = Annotated[
    str,
    typer.Option(
        "--backend",
        "-b",
        metavar="NAME",
        help="A simulated device such as fake_torino, or ibm_NAME through your saved account.",
    ),
]
Calibration = Annotated[
    Path | None,
    typer.Option(
        "--calibration",
        metavar="FILE",
        help="Error rates in place of the backend's, from the CSV on IBM's platform.",
    ),
]
FractionalGates = Annotated[
    bool,
    typer.Option("--fractional-gates", help="Load the backend with its rx and rzz gates."),
]
Observables = Annotated[
    list[str] | None,
    typer.Option(
        "--observable", "-o", metavar="TEXT", help='Such as "Z0 Z1 + 0.5*X2". May be repeated.'
    ),
]
ObservableFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--observable-file",
        metavar="FILE",
        help="Observables as text, CSV or JSON. May be repeated.",
    ),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(
        "--parameter",
        "-p",
        metavar="NAME=VALUE",
        help='Such as theta=pi/4, or "theta=0 0.5 1" for a sweep. May be repeated.',
    ),
]
ParameterFile = Annotated[
    Path | None,
    typer.Option("--parameter-file", metavar="FILE", help="Parameter values as text, CSV or JSON."),
]
Shots = Annotated[
    int | None, count_option("Total shots for each parameter set, calibration included.")
]
Seconds = Annotated[
    float | None,
    typer.Option(
        "--seconds", metavar="SECONDS", help="The device time to spend, in place of shots."
    ),
]
Average = Annotated[
    bool, typer.Option("--average", help="Give only the mean over the parameter sets.")
]
Seed = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="Makes a simulated run repeat exactly.")
]
RunId = Annotated[str, typer.Argument(metavar="ID", help="A run's id, from quiesce jobs.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a report, as one HTML file.")
]
FitPlot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the first values' fits: PNG, SVG or PDF.")
]
Csv = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the values as CSV.")]
