"""`quiesce jobs`: list the runs on real devices."""

from quiesce.cli import options
from quiesce.cli.output import print_json, print_table, print_text
from quiesce.storage import home


def command(as_json: options.Json = False) -> None:
    """List the runs on real devices that this computer has kept. No service is asked."""
    listed = home.runs()
    if as_json:
        names = ("id", "started", "backends", "description", "stage", "checkpoint")
        runs = [{name: getattr(run, name) for name in names} for run in listed]
        print_json({"folder": str(home.folder()), "runs": runs})
        return
    if listed:
        rows = [
            [run.id, run.start_time, " + ".join(run.backends), run.description, run.stage]
            for run in listed
        ]
        print_table(["ID", "Started", "Backend", "Work", "Stage"], rows)
    print_text(f"Runs kept in {home.folder()}: {len(listed):,}.")
