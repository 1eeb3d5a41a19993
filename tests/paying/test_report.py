"""Reports, CSV files and DataFrames."""

import csv
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import quiesce as qs
from quiesce.cli.output import print_table
from quiesce.methods import NAMES
from quiesce.results.tables import Table, with_error
from tests.versions import need_qiskit
from tests.warned import BIAS, GUESS_FALLBACK, NO_DECAY, RANGE, quietly, tolerates

HOSTILE = ['<script>alert("x")</script>', "=HYPERLINK(1)"]
SAMPLES = sorted((Path(__file__).parents[1] / "estimator/samples").glob("run-1-*.quiesce"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def results(torino):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("<b>@angle"), 0)
    circuit.rzz(0.5, 0, 1)
    circuit.rx(0.3, 1)
    pubs = [(circuit, [["IZ"], ["ZX"]], [0.2, 0.7, 1.2]), (circuit, "IX", 0.4)]
    with quietly(BIAS, NO_DECAY, RANGE):
        return qs.Estimator(torino, "zne", shots=20_000, cut=False, seed=77).run(pubs).result()


def test_a_report_is_whole_and_needs_no_network(results, tmp_path):
    results.report(tmp_path / "run.html", names=[*HOSTILE, "third"])
    page = Page(tmp_path / "run.html")
    assert not {"script", "link", "img", "b"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert page.tags.count("svg") >= 6
    for words in (*HOSTILE, "<b>@angle", "Pub 1", "80,000 shots", "77", "Simulated"):
        assert words in page.text
    assert f"quiesce {qs.__version__}" in page.text
    assert f"{results[1].data.evs:.3f}"[:4] in page.text


def test_a_report_shows_its_numbers_and_no_escape(results, tmp_path):
    results.report(tmp_path / "run.html")
    text = Page(tmp_path / "run.html").text
    assert with_error(results[1].data.evs, results[1].data.stds) in text
    assert not re.search(r"\\|&#?\w+;|\{[{%]|np\.", text)


# A narrow space, a no-break space, an ideographic one, a joiner in Persian and one in an emoji.
@pytest.mark.parametrize(
    "label", ["5\u202fµs", "⟨Z⟩\xa0&\xa0θ", "磁化\u3000率", "می\u200cشود", "👩\u200d🔬"]
)
def test_a_users_own_label_is_shown_as_it_is(results, label, tmp_path, capsys):
    results[1].report(tmp_path / "run.html", names=[label])
    results[1].to_csv(tmp_path / "run.csv", names=[label])
    table = Table(label, [label], [[label]], [label])
    (tmp_path / "cell.html").write_text(table.html(), "utf-8")
    print_table(["name"], [[label]])
    assert label in Page(tmp_path / "run.html").text
    assert label in (tmp_path / "run.csv").read_text("utf-8")
    assert Page(tmp_path / "cell.html").text == 4 * label
    assert table.text().split("\n") == 4 * [label]
    assert label in capsys.readouterr().out
    assert str(qs.QuiesceError(label)) == label


def test_a_table_has_one_line_for_each_row_and_cannot_steer_a_terminal():
    table = Table("", ["磁化", "b"], [["a\r\nb\t", "\x1b[2J\u202e"]])
    assert table.text().split("\n")[1:] == ["磁化  b", "a b   \\x1b[2J\\u202e"]


def test_a_csv_has_every_value_and_no_formula(results, tmp_path):
    results[0].to_csv(tmp_path / "run.csv", names=HOSTILE)
    with (tmp_path / "run.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["observable"] for row in rows[::3]] == [HOSTILE[0], "'" + HOSTILE[1]]
    assert [float(row["evs"]) for row in rows] == results[0].data.evs.ravel().tolist()
    assert [float(row["<b>@angle"]) for row in rows] == [0.2, 0.7, 1.2] * 2


def test_a_dataframe_spans_the_pubs(results):
    frame = results.to_dataframe()
    assert frame["pub"].tolist() == [0] * 6 + [1]
    assert frame["stds"].tolist() == np.hstack([r.data.stds.ravel() for r in results]).tolist()


@pytest.mark.parametrize("method", NAMES)
@tolerates(BIAS, NO_DECAY, RANGE, GUESS_FALLBACK)
def test_every_method_has_a_report(method, torino, tmp_path):
    pub = qs.trotter(qs.models.ising(3), 1.0, 2), qs.models.magnetization(3)
    qs.Estimator(torino, method, shots=10**5, seed=0).run([pub]).result().report(tmp_path / "a")
    assert f"{method}." in Page(tmp_path / "a").text


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
@tolerates(BIAS, NO_DECAY, RANGE, GUESS_FALLBACK)
def test_a_run_of_an_earlier_release_has_a_report(sample, tmp_path):
    need_qiskit(2, 6)
    qs.load(sample).report(tmp_path / "old.html")
    assert "not recorded" in Page(tmp_path / "old.html").text


@pytest.mark.parametrize("write", ["report", "to_csv"])
def test_bad_destinations_and_names_are_refused(results, write, tmp_path):
    with pytest.raises(qs.QuiesceError, match="missing"):
        getattr(results, write)(tmp_path / "missing" / "run")
    with pytest.raises(qs.QuiesceError, match="a list of 3"):
        getattr(results, write)(tmp_path / "run", names=["one"])
