"""Progress bars, for a terminal and for a notebook. Nothing here imports Qiskit or NumPy."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from html import escape
from typing import Any

from quiesce.errors import printable

Update = Callable[[str, float, float | None], None]  # stage, done, total
_REDRAW_SECONDS = 0.2  # each drawing in a notebook is a message to the browser


def bar() -> AbstractContextManager[Update]:
    """The bar that suits this process. A notebook's appears at once, in the calling cell."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        from IPython.display import display

        return _in_notebook(display(_markup("queued", 0, None), raw=True, display_id=True))
    return in_terminal("planning") if sys.stderr.isatty() else nullcontext(_log)


@contextmanager
def in_terminal(stage: str, quiet_seconds: float = 0.0) -> Iterator[Update]:
    """A bar on standard error, from `quiet_seconds` on until the block ends."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    shown_from = time.monotonic() + quiet_seconds

    class LateProgress(Progress):
        def get_renderables(self) -> Iterable[Any]:
            return super().get_renderables() if time.monotonic() >= shown_from else ()

    with LateProgress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as shown:
        task = shown.add_task(stage, total=None)

        def update(stage: str, done: float, total: float | None) -> None:
            shown.update(task, description=printable(stage), completed=done, total=total or None)

        yield update


@contextmanager
def _in_notebook(handle: Any) -> Iterator[Update]:
    drawn = ("", 0.0)

    def update(stage: str, done: float, total: float | None) -> None:
        nonlocal drawn
        if stage != drawn[0] or done == total or time.monotonic() > drawn[1] + _REDRAW_SECONDS:
            drawn = stage, time.monotonic()
            handle.update(_markup(stage, done, total), raw=True)

    try:
        yield update
    finally:  # a loop would leave a bar for each of its steps
        handle.update({"text/html": "", "text/plain": ""}, raw=True)


def _markup(stage: str, done: float, total: float | None) -> dict[str, str]:
    text = _line(stage, done, total)
    extent = f' value="{done}" max="{total}"' if total else ""
    return {"text/html": f"<progress{extent}></progress> {escape(text)}", "text/plain": text}


def _line(stage: str, done: float, total: float | None) -> str:
    return printable(stage) + (f": {done:,} of {total:,}" if total else "")


def _log(stage: str, done: float, total: float | None) -> None:
    """Where output goes to a file: a line at the start, the end and each tenth of a stage."""
    if not total or int(10 * done / total) != int(10 * (done - 1) / total) or not done:
        print(f"quiesce: {_line(stage, done, total)}", file=sys.stderr, flush=True)
