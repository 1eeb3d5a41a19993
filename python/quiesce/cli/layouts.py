"""`quiesce layouts`: the best places on a device for the circuit in a file."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from quiesce.cli import options
from quiesce.cli.backends import load_device
from quiesce.cli.destinations import check_picture, save_picture
from quiesce.cli.output import print_json, print_table, print_text, progress
from quiesce.errors import InputError


def command(
    file: options.CircuitFile,
    backend: options.Backend,
    top: Annotated[int, options.count_option("How many of the best layouts to show.")] = 5,
    readout: Annotated[bool, typer.Option(help="Count measurements in the score.")] = True,
    idle: Annotated[bool, typer.Option("--idle", help="Count decay while qubits wait.")] = False,
    include_dead: Annotated[
        bool, typer.Option("--include-dead", help="Allow qubits and couplers with error 1.")
    ] = False,
    strict_direction: Annotated[
        bool, typer.Option("--strict-direction", help="Never turn a one-way gate round.")
    ] = False,
    avoid: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACES", help='Qubits and couplers to keep off, such as "3,17,4-5".'),
    ] = None,
    route: Annotated[
        bool, typer.Option("--route", help="Transpile first, if the circuit needs swaps.")
    ] = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="Then show the best found so far.")
    ] = 10.0,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the device and the layouts, as PNG, SVG or PDF."),
    ] = None,
    calibration: options.Calibration = None,
    as_json: options.Json = False,
) -> None:
    """Find the best layouts of a circuit on a device."""
    from quiesce.files import read_circuit
    from quiesce.layouts import best

    avoid_qubits, avoid_edges = _places(avoid or [])
    check_picture(plot)
    with progress("searching"):
        circuit, device = read_circuit(file), load_device(backend, calibration)
        sources: list[int | None] = list(range(circuit.num_qubits))
        if route and not _fits(circuit, device):
            circuit, sources = _routed(circuit, device)
        found = best(
            circuit,
            device,
            top,
            time_limit=time_limit,
            readout=readout,
            idle=idle,
            include_dead=include_dead,
            strict_direction=strict_direction,
            avoid_qubits=avoid_qubits,
            avoid_edges=avoid_edges,
        )
    qubits = [sources[qubit] for qubit in found.qubits]
    if as_json:
        fields = ("layouts", "scores", "complete", "gap", "reason")
        results = {name: getattr(found, name) for name in fields}
        print_json({"backend": device.name, "qubits": qubits, **results})
    else:
        _print_report(found, qubits, device.name)
    if plot:
        _draw(found, device, plot)


def _places(texts: list[str]) -> tuple[list[int], list[tuple[int, int]]]:
    qubits, edges = [], []
    for word in " ".join(texts).replace(",", " ").split():
        if not (match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)):
            raise InputError(
                f"Cannot read {word!r} in --avoid. Write a qubit as 3, a coupler as 4-5."
            )
        if match[2]:
            edges.append((int(match[1]), int(match[2])))
        else:
            qubits.append(int(match[1]))
    return qubits, edges


def _fits(circuit: Any, device: Any) -> bool:
    """Whether it needs no routing. Transpiling might then drop its swaps, and add more."""
    from quiesce.layouts.options import read_space

    return circuit.num_qubits <= device.num_qubits and bool(
        read_space(circuit, device, {}).exists()
    )


def _routed(circuit: Any, device: Any) -> tuple[Any, list[int | None]]:
    """The transpiled circuit, and the source qubit that starts on each of its qubits."""
    from qiskit import transpile
    from qiskit.exceptions import QiskitError

    try:
        routed = transpile(
            circuit, target=device.target, layout_method="quiesce", seed_transpiler=0
        )
    except QiskitError as error:
        raise InputError(f"Cannot transpile for {device.name}: {error.message}") from None
    start = routed.layout.initial_index_layout(filter_ancillas=True)
    sources = {place: qubit for qubit, place in enumerate(start)}
    return routed, [sources.get(place) for place in range(routed.num_qubits)]


def _print_report(found: Any, qubits: list[int | None], name: str) -> None:
    if not len(found):
        print_text(found.reason + (" Or add --route." if "routing" in found.reason else ""))
        return
    rows = zip(found.scores, found.layouts.tolist(), strict=True)
    print_table(
        ["Rank", "Score", f"Qubits of {name}"],
        [(rank, f"{s:.6f}", " ".join(map(str, row))) for rank, (s, row) in enumerate(rows, 1)],
        right=(0, 1),
    )
    proof = "These are proven best." if found.complete else "The search stopped early."
    print_text(f"\nA score is the chance of any error. {proof}")
    if qubits != list(range(len(qubits))):
        listed = " ".join("spare" if qubit is None else str(qubit) for qubit in qubits)
        print_text(f"Each row places the circuit's qubits {listed}.")


def _draw(found: Any, device: Any, path: Path) -> None:
    from quiesce.plots import devices

    figure = devices.device(device, found._take(slice(devices.MOST_LAYOUTS))).figure
    save_picture(figure, path, bbox_inches="tight")
