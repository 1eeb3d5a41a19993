"""The files that commands write: tried before the work, and accounted for if they fail after it."""

import io
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from quiesce.errors import InputError, QuiesceError

PICTURES = (".png", ".svg", ".pdf")
_TRIAL_BYTES = 2**18  # more than a picture or a small run's record


class OutputError(QuiesceError):
    """The work is done, but a file could not be written."""


def check_destination(what: str, path: Path | None, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a file that could not or should not be written, by trying it."""
    if path is None:
        return
    try:
        target = Path(os.path.realpath(path))
        if any(other and os.path.realpath(other) == str(target) for other in inputs):
            raise InputError(f"Saving would overwrite {path}, which this run uses. Name another.")
        if os.path.lexists(target):
            if not target.is_file():
                raise OSError(0, "It is not an ordinary file")
            target.open("ab").close()
        else:
            target.open("xb").close()
            target.unlink()
        with tempfile.TemporaryFile(dir=target.parent) as trial:
            trial.write(os.urandom(_TRIAL_BYTES))
            trial.flush()
            os.fsync(trial.fileno())
    except OSError as error:
        raise InputError(
            f"Cannot save {what} to {path}: {error.strerror}. Name a file that you can write, "
            "on a disk with room."
        ) from None


def check_picture(path: Path | None) -> None:
    if path is None:
        return
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"Cannot save a picture to {path}. Name a .png, .svg or .pdf file.")
    check_destination("a picture", path)
    from quiesce.plots.canvas import pyplot

    pyplot()


def save_picture(figure: Any, path: Path, **options: Any) -> None:
    from quiesce.storage.archive import write_atomically

    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150, **options)
    try:
        write_atomically(path, picture.getvalue())
    except InputError as error:
        raise OutputError(f"{error} Only the picture is missing, and no shot was spent.") from None


def rescue(result: Any) -> str:
    """Save a run wherever there is room, and say where."""
    for folder in (os.curdir, os.path.expanduser("~"), None):
        try:
            handle, path = tempfile.mkstemp(".quiesce", "run-", folder)
        except OSError:
            continue
        os.close(handle)
        try:
            result.save(path)
        except QuiesceError:
            os.unlink(path)
        else:
            return f"The run is kept in {path} instead, which quiesce.load opens."
    jobs = ", ".join(result.metadata["job_ids"])
    return "No other folder had room for the run." + f" Its jobs were {jobs}." * bool(jobs)
