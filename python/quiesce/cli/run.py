"""`quiesce run`: mitigate the observables of a circuit in a file."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.backends import load_backend, load_rates
from quiesce.cli.destinations import OutputError, Outputs, rescue
from quiesce.cli.inputs import Inputs, read_conserved, read_inputs, read_places
from quiesce.cli.output import (
    flush_results,
    print_json,
    print_message,
    print_table,
    print_text,
    progress,
)
from quiesce.errors import InputError, check_choice

ARRAYS = ("raw_evs", "raw_stds", "evs", "stds", "biases")
JSON_METADATA = (
    "backend",
    "method",
    "shots",
    "device_seconds",
    "sampling_overhead",
    "layouts",
    "warnings",
)
SHOWN_LAYOUTS = 6
SHOWN_PARAMETERS = 4


def command(
    file: options.CircuitFile,
    backend: options.Backend,
    observable: options.Observables = None,
    observable_file: options.ObservableFiles = None,
    parameter: options.Parameters = None,
    parameter_file: options.ParameterFile = None,
    method: Annotated[
        str,
        typer.Option(
            "--method",
            "-m",
            metavar="NAME",
            help="auto, none, ff, clp, balanced, zne, vns, guess, pea, pec, cdr or rescale.",
        ),
    ] = "auto",
    shots: options.Shots = None,
    seconds: options.Seconds = None,
    average: options.Average = False,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="ERROR",
            help="The error bar to reach after mitigation; overrides --shots. With neither, 0.01.",
        ),
    ] = None,
    max_shots: Annotated[
        int, options.count_option("Refuse a precision that needs more shots than this.")
    ] = 10**7,
    max_seconds: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Cap the device time.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the cost, and run nothing.")
    ] = False,
    twirling: Annotated[bool, typer.Option(help="Twirl the two-qubit gates.")] = True,
    gate_angles: Annotated[
        bool | None,
        typer.Option(help="Measure and correct the angles of rzz. By default, where it matters."),
    ] = None,
    readout: Annotated[bool, typer.Option(help="Mitigate readout errors.")] = True,
    decoupling: Annotated[
        str, typer.Option(metavar="SEQUENCE", help="Echo waiting qubits: auto, XY4, XX or off.")
    ] = "auto",
    cut: Annotated[
        bool, typer.Option(help="Leave out the gates that observables cannot see.")
    ] = True,
    grouping: Annotated[
        str, typer.Option(metavar="NAME", help="Measure together: auto, qubit-wise or commuting.")
    ] = "auto",
    conserved: Annotated[
        list[str] | None,
        typer.Option(metavar="OPERATOR=VALUE", help='Such as "Z0 Z1=1". May be repeated.'),
    ] = None,
    avoid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUBITS", help="A qubit or a coupler, such as 3 or 10-11. May be repeated."
        ),
    ] = None,
    twirls: Annotated[int | None, options.count_option("The twirls of each circuit.")] = None,
    tag: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="A tag for IBM's jobs. May be repeated."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Spend a fifth of the shots on measuring the bias left.")
    ] = False,
    copies: Annotated[
        str,
        typer.Option(metavar="N", help="Copies of the circuit in each shot: auto, or a number."),
    ] = "auto",
    pack: Annotated[
        bool, typer.Option("--pack", help="Run disjoint layouts side by side in one circuit.")
    ] = False,
    seed: options.Seed = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the run's record, for quiesce.load.")
    ] = None,
    report: options.Report = None,
    plot: options.FitPlot = None,
    csv: options.Csv = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep progress here; the same command then resumes."),
    ] = None,
    calibration: options.Calibration = None,
    as_json: options.Json = False,
    fractional_gates: options.FractionalGates = False,
) -> None:
    """Mitigate the observables of a circuit in a file."""
    from quiesce.estimator import Estimator
    from quiesce.methods import NAMES

    check_choice("method", method := method.lower(), ("auto", *NAMES))
    if seconds is not None and shots:
        raise InputError("--seconds and --shots each decide the shots, so give only one.")
    used = [file, *(observable_file or ()), parameter_file, calibration, checkpoint]
    outputs = Outputs(save, report, csv, plot)
    outputs.check(used)
    with progress("reading"):
        inputs = read_inputs(file, observable, observable_file, parameter, parameter_file)
        device = load_backend(backend, fractional_gates)
        estimator = Estimator(
            device,
            calibration=load_rates(calibration, device),
            method=method,
            shots=shots,
            max_shots=max_shots,
            max_seconds=max_seconds,
            cut=cut,
            grouping=grouping,
            conserved=[read_conserved(text, inputs.circuit.num_qubits) for text in conserved or ()],
            avoid=[place for text in avoid or () for place in read_places(text)],
            twirls=twirls,
            job_tags=tag or (),
            twirling=twirling,
            gate_angles=gate_angles,
            readout=readout,
            decoupling=decoupling.lower() not in ("off", "") and decoupling,
            check=check,
            copies=int(copies) if copies.isdecimal() else copies.lower(),
            pack=pack,
            seed=seed,
            checkpoint=checkpoint,
        )
        sizing: dict[str, Any] = {"precision": precision, "seconds": seconds, "average": average}
        plans = estimator.plan([inputs.pub], **sizing) if dry_run else None
    if plans:
        (plan,) = plans
        print_json(asdict(plan)) if as_json else print_text(plan)
        return
    with progress("planning") as estimator._progress:
        job = estimator.run([inputs.pub], **sizing)
        try:
            result = job.result()[0]
        except KeyboardInterrupt:
            if estimator._connection.is_paid:
                run_id = job.job_id()
                ways = (
                    f"`quiesce fetch {run_id}` collects them, `quiesce cancel {run_id}` ends them."
                )
                print_message("Note", f"The device keeps any jobs that it has. {ways}")
            raise
    _deliver(result, inputs, outputs, as_json)


def _deliver(result: Any, inputs: Inputs, outputs: Outputs, as_json: bool) -> None:
    """Neither a closed pipe nor a full disk may take what the shots paid for."""
    faults, kept = outputs.write(result, inputs.names)
    try:
        try:
            (_print_json if as_json else _print_report)(result, inputs)
        finally:
            flush_results()
    except OSError as error:
        faults.append(f"Cannot print the result: {error.strerror}.")
    if faults:
        spent = result.metadata["shots"] * len(inputs.values)
        raise OutputError(
            f"{' '.join(faults)} {spent:,} shots were spent. {kept or rescue(result)}"
        )


def _print_json(result: Any, inputs: Inputs) -> None:
    names = [parameter.name for parameter in inputs.circuit.parameters]
    values = inputs.values.T if inputs.is_sweep else inputs.values[0]
    print_json(
        {
            "observables": inputs.names,
            "parameters": dict(zip(names, values, strict=True)),
            **{key: result.data[key] for key in ARRAYS},
            "reason": result.metadata.get("reason"),
            **{key: result.metadata[key] for key in JSON_METADATA},
        }
    )


def _print_report(result: Any, inputs: Inputs) -> None:
    from quiesce.execution.meter import duration
    from quiesce.results.tables import with_error

    averaged = result.metadata.get("averaged_sets")
    headers, sets = ([], [[]]) if averaged else _sweep_columns(inputs)
    columns = [result.data[key].reshape(len(inputs.names), len(sets)) for key in ARRAYS]
    rows = []
    for row, name in enumerate(inputs.names):
        for index, cells in enumerate(sets):
            raw, raw_std, value, std, bias = (column[row, index] for column in columns)
            left = f"{bias:.2g}" if bias >= 0 else "unknown"
            rows.append([name, *cells, with_error(raw, raw_std), with_error(value, std), left])
    headers = ["Observable", *headers, "Raw", "Mitigated", "Bias estimate"]
    print_table(headers, rows, right=range(1, len(headers)))

    metadata = result.metadata
    each = " for each parameter set" if inputs.is_sweep else ""
    if averaged:
        print_text(f"Each value is the mean over {averaged:,} parameter sets.")
    print_text("\nMethod {method} on {backend}, {shots:,} shots{}.".format(each, **metadata))
    print_text(f"Device time: {duration(metadata['device_seconds'] or 0)}.")
    if reason := metadata.get("reason"):
        print_text(reason)
    layouts = metadata["layouts"]
    for layout in layouts[:SHOWN_LAYOUTS]:
        print_text("Layout " + " ".join(map(str, layout)))
    if len(layouts) > SHOWN_LAYOUTS:
        print_text(f"and {len(layouts) - SHOWN_LAYOUTS} more layouts, which --json lists.")


def _sweep_columns(inputs: Inputs) -> tuple[list[str], list[list[str]]]:
    """The headers and, for each parameter set, the cells that tell it from the others."""
    names = [parameter.name for parameter in inputs.circuit.parameters]
    if len(names) > SHOWN_PARAMETERS:
        numbers = [[str(number)] for number in range(1, len(inputs.values) + 1)]
        return (["Set"], numbers) if inputs.is_sweep else ([], [[]])
    return names, [[f"{value:.6g}" for value in values] for values in inputs.values]
