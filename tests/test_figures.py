"""A bench refreshes its own rows of its page, and no others."""

import pytest

from benches import figures


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("RECORD", "1")

    def load(columns=("Device", "Size", "Error")):
        page = figures.Page("test_my_method.py", "Mine", "A note.", tmp_path)
        return page.table("Speed", "", ["Work", "Time"]), page.table("Error", "", columns, labels=2)

    return load


def rows(folder):
    text = (folder / "my-method.md").read_text("utf-8")
    return [row for row in text.splitlines() if row.startswith("| ")]


def test_a_later_run_replaces_only_its_rows(bench, tmp_path):
    speed, error = bench()
    error.add("Fez", 8, 0.5)
    error.add("Fez", 20, 0.123456)
    speed.add("|x|", figures.seconds(0.0123))
    bench()[1].add("Fez", 8, 0.25)
    assert rows(tmp_path) == [
        "| Work | Time |",
        r"| \|x\| | 12.3 ms |",
        "| Device | Size | Error |",
        "| Fez | 8 | 0.25 |",
        "| Fez | 20 | 0.123 |",
    ]


def test_rows_under_other_columns_are_dropped(bench, tmp_path):
    bench()[1].add("Fez", 8, 0.5)
    bench(("Device", "Size", "Bias"))[1].add("Kyiv", 8, 0.5)
    assert rows(tmp_path) == ["| Device | Size | Bias |", "| Kyiv | 8 | 0.5 |"]


def test_rows_from_another_machine_are_dropped(bench, tmp_path, monkeypatch):
    bench()[0].add("old", 1)
    monkeypatch.setattr(figures, "machine", lambda: "an abacus")
    bench()[0].add("new", 2)
    assert rows(tmp_path) == ["| Work | Time |", "| new | 2 |"]


def test_nothing_is_written_unless_asked(bench, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("RECORD")
    bench()[0].add("work", 1)
    assert "| work | 1 |" in capsys.readouterr().out
    assert not any(tmp_path.iterdir())
