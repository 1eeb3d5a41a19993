"""`quiesce bench`: the layout engine's speed on this computer, beside that of other tools."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.backends import load_backend
from quiesce.cli.destinations import check_picture, save_picture
from quiesce.cli.output import print_json, print_table, print_text, progress
from quiesce.errors import ExecutionError, InputError, check_number

# The chains of arXiv:2603.13949 on its 133-qubit device.
_PAPER_SIZES = (10, 20, 30, 40)


def command(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A circuit, in place of a shape.")
    ] = None,
    backend: options.Backend = "fake_torino",
    shape: Annotated[
        str | None, typer.Option(metavar="NAME", help="chain (the default), ring or patch.")
    ] = None,
    size: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="The shape's qubits. May be repeated. [10, 20, 30, 40]"),
    ] = None,
    eta: Annotated[int, options.count_option("Truncation keeps layouts that share fewer.")] = 10,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="For each tool, on each step.")
    ] = 5.0,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the times against size, as PNG, SVG or PDF."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Time the layout engine beside Qiskit, rustworkx and mapomatic."""
    from quiesce.bench.shapes import shaped
    from quiesce.bench.steps import measure
    from quiesce.files import read_circuit

    seconds = check_number("--time-limit", time_limit, minimum=0.001, maximum=1e6)
    if file and (shape or size):
        raise InputError("A file has its own shape and size. Leave out --shape and --size.")
    if not size and shape not in (None, "chain"):
        raise InputError("Only a chain has sizes by default. Add --size, such as --size 12.")
    check_picture(plot)
    with progress("reading") as update:
        device, name = load_backend(backend), file.name if file else shape or "chain"
        sizes = sorted(set(size or [n for n in _PAPER_SIZES if n <= device.num_qubits] or [2]))
        if not 2 <= sizes[0] <= sizes[-1] <= device.num_qubits:
            raise InputError(f"On {device.name}, give a --size from 2 to {device.num_qubits}.")
        circuits = [read_circuit(file)] if file else [shaped(name, n) for n in sizes]
        timings = measure(
            circuits, device, eta=eta, seconds=seconds, report=lambda text: update(text, 0, None)
        )
    differing = [timing for timing in timings if timing.agrees is False]
    if as_json:
        settings = {"backend": device.name, "circuit": name, "eta": eta, "time_limit": seconds}
        print_json({**settings, "agree": not differing, "timings": list(map(asdict, timings))})
    else:
        _print_report(timings, f"{name} on {device.name}", eta)
    if plot:
        from quiesce.plots.timings import timings as draw

        save_picture(draw(timings, f"{name} on {device.name}").figure, plot)
    if differing:
        named = "; ".join(f"{t.tool}'s {t.step} at {t.qubits} qubits" for t in differing)
        raise ExecutionError(f"These answers differ from quiesce's: {named}. Please report this.")


def _print_report(timings: list[Any], title: str, eta: int) -> None:
    ours = {(t.qubits, t.step): t.seconds for t in timings if t.tool == "quiesce"}
    rows = []
    for timing in timings:
        own, seconds = ours[timing.qubits, timing.step], timing.seconds
        ratio = f"{seconds / own:,.1f}" if seconds and own and timing.tool != "quiesce" else ""
        rows.append(
            (
                *(timing.qubits, timing.step, timing.tool),
                "" if seconds is None else f"{1000 * seconds:,.2f}",
                ratio,
                {True: "yes", False: "NO", None: ""}[timing.agrees],
                timing.note or _shown(timing.answer),
            )
        )
    print_text(f"{title}, dead parts included, truncation at eta = {eta}\n")
    headers = ["Qubits", "Step", "Tool", "Milliseconds", "Times ours", "Agrees", "Answer"]
    print_table(headers, rows, right=(0, 3, 4))


def _shown(answer: Any) -> str:
    if isinstance(answer, int):
        return f"{answer:,} layout" + "s" * (answer != 1)
    scores = answer if isinstance(answer, list) else [answer]
    return "score" + "s" * (len(scores) > 1) + " " + ", ".join(f"{s:.6f}" for s in scores)
