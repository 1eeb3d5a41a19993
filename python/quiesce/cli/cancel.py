"""`quiesce cancel`: end a run that was left with a device."""

from quiesce.cli import options
from quiesce.cli.backends import backend_of_run
from quiesce.cli.output import print_text


def command(run_id: options.RunId) -> None:
    """Cancel the jobs that a device still has of a run. The shots already collected are kept."""
    from quiesce.estimator import cancel_run

    cancel_run(run_id, backend_of_run(run_id))
    print_text(f"The device was asked to cancel the jobs of {run_id} that it still has.")
