"""The files that commands write: tried before the work, and accounted for if they fail after it."""

import io
import os
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from quiesce.errors import InputError, QuiesceError

PICTURES = (".png", ".svg", ".pdf")
_MOST_PANELS = 3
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
        raise OutputError(
            str(error), "Only the picture is missing, and no shot was spent."
        ) from None


@dataclass(frozen=True)
class Outputs:
    """The files that a result is to go to."""

    save: Path | None
    report: Path | None
    csv: Path | None
    plot: Path | None

    def check(self, inputs: Iterable[Path | None]) -> None:
        used = list(inputs)
        for what, path in zip(
            ("the run", "a report", "a table", "a picture"), astuple(self), strict=True
        ):
            check_destination(what, path, used)
            used.append(path)
        check_picture(self.plot)

    def write(self, result: Any, names: Sequence[str] | None) -> tuple[list[str], str | None]:
        """What failed, and where the run is kept if it is."""
        faults, kept = [], None
        for path, write in (
            (self.save, result.save),
            (self.report, partial(result.report, names=names)),
            (self.csv, partial(result.to_csv, names=names)),
            (self.plot, partial(_draw, result)),
        ):
            try:
                if path:
                    write(path)
                    kept = f"The run is kept in {path}." if path is self.save else kept
            except QuiesceError as error:
                faults.append(error.cause)
        return faults, kept


def _draw(result: Any, path: Path) -> None:
    """The first curves of a series of pubs, or else the first fits."""
    from quiesce.plots.canvas import pyplot
    from quiesce.results.series import series_of

    pubs = result._pubs
    curves = list(islice(series_of(result._named(None)), _MOST_PANELS)) if len(pubs) > 1 else []
    count = len(curves) or min(pubs[0].data.evs.size, _MOST_PANELS)
    figure, axes = pyplot().subplots(
        1, count, figsize=(5.5 * count, 4.2), squeeze=False, layout="constrained"
    )
    for index, ax in enumerate(axes[0]):
        _draw_curve(curves[index], ax) if curves else _draw_fit(pubs[0], index, ax)
    save_picture(figure, path)
    pyplot().close(figure)


def _draw_curve(curve: Any, ax: Any) -> None:
    from quiesce.plots.canvas import literal
    from quiesce.plots.dynamics import draw_series

    ax.legend(handles=draw_series(ax, {"Mitigated": curve}), frameon=False)
    ax.set(xlabel=literal(curve.x_label), title=literal(curve.title))


def _draw_fit(result: Any, index: int, ax: Any) -> None:
    from quiesce import plots

    try:
        plots.fit(result, index, ax=ax)
    except InputError:  # nothing was extrapolated
        ax.errorbar(
            0, result.data.evs.flat[index], result.data.stds.flat[index], fmt="D", capsize=3
        )
        ax.set(xticks=[], ylabel="Expectation value", title="No fit")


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
