"""`quiesce clear`: delete runs from this computer."""

from typing import Annotated

import typer

from quiesce.cli.output import print_text
from quiesce.errors import InputError
from quiesce.storage import home


def command(
    run_ids: Annotated[
        list[str] | None, typer.Argument(metavar="[ID]...", help="Runs, from quiesce jobs.")
    ] = None,
    finished: Annotated[
        bool, typer.Option("--finished", help="Every run whose results have been read.")
    ] = False,
    everything: Annotated[bool, typer.Option("--all", help="Unfinished runs too.")] = False,
) -> None:
    """Delete runs and their shots from this computer. The devices' jobs are not cancelled."""
    if not (run_ids or finished or everything):
        raise InputError("Name the runs to delete, or pass --finished or --all.")
    chosen = {run_id: home.find(run_id) for run_id in run_ids or ()}
    for run in home.runs():
        if everything or (finished and run.stage == home.Stage.COMBINED):
            chosen[run.id] = run
    for run in chosen.values():
        home.clear(run)
    print_text(f"Runs deleted from {home.folder()}: {len(chosen):,}.")
