import io
import json
import sys

import numpy as np
import pytest

from quiesce.cli import output


def test_json_is_strict(capsys):
    output.print_json({"a": np.array([[1, np.nan]]), "b": (np.int64(2), np.inf)})
    assert json.loads(capsys.readouterr().out) == {"a": [[1, None]], "b": [2, None]}


def test_a_table_keeps_long_cells_whole_in_a_pipe(capsys):
    output.print_table(["A"], [["word " * 100 + "end"]])
    assert "word " * 100 + "end" in capsys.readouterr().out


def test_a_table_survives_an_ascii_stream(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    output.print_table(["θ"], [["1 ± 2\r"], ["Z0 − Z1 + …"]])
    stream.flush()
    assert rb"1 +/- 2\r" in stream.buffer.getvalue()
    assert b"Z0 - Z1 + ..." in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("terminal", "quiet_seconds", "shown"), [(True, 0, True), (True, 999, False), (False, 0, False)]
)
def test_only_long_work_on_a_terminal_shows_a_bar(monkeypatch, terminal, quiet_seconds, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(output, "QUIET_SECONDS", quiet_seconds)
    with output.progress("reading") as update:
        update("running", 1, 4)
    assert ("25%" in stream.getvalue()) == shown
