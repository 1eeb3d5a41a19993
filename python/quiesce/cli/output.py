"""What commands print. Results go to standard output, and all else to standard error."""

import io
import json
import math
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from quiesce.errors import printable
from quiesce.workflow.progress import in_terminal

QUIET_SECONDS = 1.0  # work that ends sooner shows no progress bar
# The symbols in our own output, for a stream whose encoding lacks them.
_SPELLINGS = {
    **{"±": "+/-", "×": "x", "−": "-", "–": "-", "…": "...", "→": "->"},
    **{"²": "^2", "ⁿ": "^n", "π": "pi", "µ": "u"},
}


def safe(value: object, stream: TextIO | None = None) -> str:
    """`value` as text that cannot steer a terminal and that `stream` can encode."""
    text = printable(value, keep="\n")
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _SPELLINGS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_text(text: object = "") -> None:
    """Print a line of the result."""
    print(safe(text))


def flush_results() -> None:
    """Learn now, and not as Python exits, whether standard output took the results."""
    try:
        sys.stdout.flush()
    except OSError:
        sys.stdout = io.StringIO()  # or the failure would be reported again
        raise


def print_message(kind: str, message: object) -> None:
    """Print an error or a warning."""
    print(safe(f"{kind}: {message}", sys.stderr), file=sys.stderr)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, right: Container[int] = ()
) -> None:
    """Print a table, with the columns numbered in `right` aligned right. No cell is cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        justify: Any = "right" if column in right else "left"
        table.add_column(Text(safe(printable(header))), justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*(Text(safe(printable(cell))) for cell in row))
    # A pipe has no width to wrap at.
    console = Console(width=None if sys.stdout.isatty() else 100_000)
    with console.capture() as text:  # Rich would exit on a closed pipe
        console.print(table)
    print(text.get(), end="")


def print_json(document: Mapping[str, Any]) -> None:
    """Print strict JSON: arrays become lists, and NaN and infinities become null."""
    print(json.dumps(_plain(document), allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress(stage: str) -> Iterator[Callable[[str, float, float | None], None]]:
    """Show a bar on a terminal while the block runs, and yield `update(stage, done, total)`."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    with in_terminal(stage, QUIET_SECONDS) as update:
        yield lambda name, *counts: update(safe(name), *counts)
