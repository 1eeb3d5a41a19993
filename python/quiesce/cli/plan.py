"""`quiesce plan`: what mitigating a circuit would cost.

With observables, it is the plan of their run. Without, it is the cheapest virtual noise scaling
that reaches a target infidelity for any observable.
"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quiesce.cli import options, run
from quiesce.cli.backends import load_device
from quiesce.cli.destinations import check_picture, save_picture
from quiesce.cli.inputs import read_values
from quiesce.cli.output import print_json, print_table, print_text, progress
from quiesce.errors import InputError, LimitError

if TYPE_CHECKING:
    from quiesce.vns import Scheme

_INFIDELITY = 0.01


def command(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="FILE", help="The circuit. Its noise on --backend gives s_min."),
    ] = None,
    backend: Annotated[
        str | None,
        typer.Option("--backend", "-b", metavar="NAME", help="Such as fake_torino, or ibm_NAME."),
    ] = None,
    s_min: Annotated[
        float | None,
        typer.Option(metavar="S", help="The noise's smallest eigenvalue, in place of a circuit."),
    ] = None,
    infidelity: Annotated[
        float, typer.Option(metavar="ERROR", help="The worst-case error to allow.")
    ] = _INFIDELITY,
    layers: Annotated[int | None, options.count_option("Fix the number of layers.")] = None,
    g: Annotated[
        str | None,
        typer.Option("--g", metavar="G", help="Fix g: a number, or eq, bar, sqrt, midpoint, det."),
    ] = None,
    parameter: options.Parameters = None,
    parameter_file: options.ParameterFile = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the mitigation function and the overhead: PNG, SVG or PDF."
        ),
    ] = None,
    calibration: options.Calibration = None,
    as_json: options.Json = False,
    observable: options.Observables = None,
    observable_file: options.ObservableFiles = None,
    seconds: options.Seconds = None,
    fractional_gates: options.FractionalGates = False,
    average: options.Average = False,
) -> None:
    """Plan the run of some observables or, with none, the cheapest virtual noise scaling.

    Observables are planned with the default method and precision. To choose those, use
    quiesce run --dry-run.
    """
    from quiesce import vns

    if observable or observable_file:
        if not (file and backend):
            raise InputError("To plan observables, give a circuit's file and --backend.")
        if s_min is not None or layers or g or plot or infidelity != _INFIDELITY:
            raise InputError(
                "--s-min, --infidelity, --layers, --g and --plot are for virtual noise scaling of "
                "any observable. Leave out either them or the observables."
            )
        pub = observable, observable_file, parameter, parameter_file
        run.command(
            file,
            backend,
            *pub,
            seconds=seconds,
            average=average,
            dry_run=True,
            calibration=calibration,
            fractional_gates=fractional_gates,
            as_json=as_json,
        )
        return
    if seconds is not None or average:
        raise InputError("--seconds and --average are for a run. Give it an --observable.")
    check_picture(plot)
    noise: Any = s_min
    if s_min is None and file and backend:
        with progress("finding the noise spectrum"):
            device = load_device(backend, calibration, fractional_gates)
            noise = _spectrum(file, device, parameter, parameter_file)
    elif s_min is None or file or backend or calibration or parameter or parameter_file:
        raise InputError("Give either --s-min, such as 0.4, or a circuit's file and --backend.")
    try:
        best = vns.plan(noise, infidelity, layers=layers, g=_number_or_name(g))
    except LimitError as error:
        if file is None:
            raise
        raise LimitError(
            'To plan a run, say what you will measure, as in --observable "Z0 Z1". Without that, '
            f"the plan is for virtual noise scaling of the worst case, which fails here. {error}"
        ) from error
    try:
        taylor = vns.plan(noise, infidelity, layers=1, g=1)
    except LimitError:
        taylor = None
    source = {
        "s_min": getattr(noise, "s_min", noise),
        "s_min_is_bound": getattr(noise, "is_bound", False),
        "target": infidelity,
    }
    if as_json:
        print_json({**source, **_fields(best), "taylor": taylor and _fields(taylor)})
    else:
        _print_report(source, best, taylor)
    if plot:
        _draw(plot, source["s_min"], infidelity, best)


def _spectrum(file: Path, device: Any, texts: list[str] | None, values_file: Path | None) -> Any:
    from quiesce.files import read_circuit
    from quiesce.spectrum import noise_spectrum

    circuit = read_circuit(file)
    values = read_values(circuit, texts, values_file)
    if len(values) > 1:
        raise InputError(f"A plan is for one parameter set, not {len(values)}. Give one.")
    return noise_spectrum(circuit.assign_parameters(values[0]), device)


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return str(text).lower()


def _fields(scheme: Scheme) -> dict[str, Any]:
    return {**asdict(scheme), "circuits": scheme.circuits}


def _print_report(source: dict[str, Any], best: Scheme, taylor: Scheme | None) -> None:
    from quiesce.methods.vns import MAX_CIRCUITS, MAX_ORDER

    bound = " (a lower bound, so the costs are upper bounds)" if source["s_min_is_bound"] else ""
    print_text(f"s_min {source['s_min']:.4g}{bound}, target infidelity {source['target']:g}.\n")
    headers = ["Scheme", "Order", "Layers", "g", "Circuits", "Infidelity", "Shots ×", "Runtime ×"]
    rows = []
    for name, scheme in {"Cheapest": best, "Taylor": taylor}.items():
        if scheme:
            costs = (scheme.circuits, scheme.infidelity, scheme.sampling_overhead, scheme.runtime)
            figures = [f"{cost:.3g}" for cost in costs]
            rows.append([name, scheme.order, scheme.layers, f"{scheme.g:.4f}", *figures])
    print_table(headers, rows, right=range(1, len(headers)))
    if best.order > MAX_ORDER or best.circuits > MAX_CIRCUITS:
        print_text(
            f"\nqs.VNS runs at most order {MAX_ORDER} and {MAX_CIRCUITS} circuits. "
            "Allow a larger --infidelity, or fewer --layers."
        )
    else:
        print_text(
            f"\nRun it with qs.VNS(order={best.order}, layers={best.layers}, g={best.g:.6f})."
        )


def _draw(path: Path, s_min: float, target: float, best: Scheme) -> None:
    from quiesce.plots import scaling
    from quiesce.plots.canvas import pyplot

    figure, (left, right) = pyplot().subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    scaling.mitigation_function(best.order, s_min=s_min ** (1 / best.layers), g=best.g, ax=left)
    scaling.overhead(s_min, infidelity=target, ax=right)
    save_picture(figure, path)
