"""A series is one result: one file, one table, and a report that opens with its curve."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator

import quiesce as qs
from quiesce.cli import main
from quiesce.results.result import Result, Results
from quiesce.results.series import series_of
from quiesce.results.tables import said_once, with_error
from tests.devices import line
from tests.paying.browser import seen_in_browser
from tests.warned import BIAS, NO_DECAY, RANGE, quietly, tolerates

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)

CHAIN, SPIN = qs.models.ising(3), qs.models.magnetization(3)
STEPS = list(range(1, 13))
SWEPT = qs.trotter(CHAIN, Parameter("t"), 2)
NAME, LABEL = "<b>⟨Z⟩</b> &amp; $x$ {{ 1 }}", "<script>alert(1)</script> in µs"


def estimator(method="zne", **options):
    device = qs.Simulator(line(3, error=lambda _: 0.006, readout=0.01), seed=5)
    return qs.Estimator(device, method, shots=20_000, cut=False, copies=1, seed=5, **options)


def curves(results, x=None):
    return list(series_of(results._named(None), x))


@pytest.fixture(scope="module")
def depths():
    with quietly(BIAS, NO_DECAY, RANGE):
        return estimator().run([(qs.trotter(CHAIN, 0.1 * k, k), SPIN) for k in STEPS]).result()


def field(results, name):
    return np.array([result.data[name] for result in results])


def test_the_report_in_a_browser(depths, tmp_path):
    depths.report(tmp_path / "series.html", names=[NAME], x={LABEL: STEPS})
    seen = seen_in_browser(tmp_path / "series.html")
    text, last = seen["text"], depths[-1].data
    date = depths[0]._record.origin["dates"][0][:10]
    in_order = [
        *("Simulated", NAME, LABEL, "Mitigated", "Raw"),
        *("Date", date, "Device", "Cost", "240,000 shots", "of device time"),
        *(
            "Values",
            LABEL,
            "Pub 11\t12",
            with_error(last.evs, last.stds),
            "Details",
            "To repeat it",
        ),
    ]
    rest = text
    for words in in_order:
        assert words in rest, f"{words!r} is missing or out of order in:\n{text}"
        rest = rest.partition(words)[2]
    assert not {"b", "script"} & set(seen["tags"])
    assert seen["height"] < 2000  # two printed pages
    assert not seen["overflows"]
    assert "Versions" not in text
    assert seen["opened_text"].count(f"quiesce {qs.__version__}") == 1

    raw, mitigated = seen["bands"]
    assert raw["fill"] != mitigated["fill"] != "none"
    assert 0 < mitigated["top"] < mitigated["bottom"] < 800
    assert mitigated["width"] > 600
    tops, bottoms = np.array(mitigated["ys"][:12]), np.array(mitigated["ys"][:11:-1])
    scale = -np.polyfit(field(depths, "evs"), (tops + bottoms) / 2, 1)[0]
    reach = np.hypot(field(depths, "stds"), field(depths, "biases"))
    assert (bottoms - tops) / 2 == pytest.approx(scale * reach, abs=0.1)
    assert (bottoms - tops) / 2 != pytest.approx(scale * field(depths, "stds"), abs=0.1)


def test_time_series_draws_the_same_bands(depths):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = qs.plots.time_series(STEPS[::-1], {"run": list(depths)[::-1]}, ax=figure.subplots())
    raw, _, mitigated = (each.get_paths()[0].vertices for each in ax.collections)
    reach = np.hypot(field(depths, "stds"), field(depths, "biases"))
    for outline, centres, widths in [
        (raw, field(depths, "raw_evs"), field(depths, "raw_stds")),
        (mitigated, field(depths, "evs"), reach),
    ]:
        edges = [np.unique(outline[outline[:, 0] == step, 1]) for step in STEPS]
        assert np.array(edges) == pytest.approx(np.c_[centres - widths, centres + widths])


def test_time_series_takes_another_estimators_results():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    other = {"exact": StatevectorEstimator().run([(SWEPT, SPIN, [[0.0], [0.5]])]).result()}
    ax = qs.plots.time_series([0, 0.5], other, raw=False, ax=figure.subplots())
    assert ax.containers[0][0].get_ydata()[0] == pytest.approx(1)
    with pytest.raises(qs.QuiesceError, match="raw=False"):
        qs.plots.time_series([0, 0.5], other, ax=ax)


def test_an_unknown_bias_is_not_drawn_as_none(depths, tmp_path):
    first = Result(depths[0]._record)
    first.data.biases[...] = np.nan
    Results([first, depths[1]]).report(tmp_path / "a.html")
    assert "The bias is unknown for 1 of the points" in (tmp_path / "a.html").read_text("utf-8")


def test_depths_are_one_curve_against_their_depth(depths):
    [curve] = curves(depths)
    assert curve.x_label.startswith("Two-qubit depth")
    assert curve.xs.tolist() == [4 * step for step in STEPS]  # two layers of two cz
    assert curve.evs.tolist() == field(depths, "evs").tolist()
    assert curve.joined


@pytest.mark.parametrize("as_pubs", [False, True])
def test_a_parameter_is_the_axis_whether_it_varies_in_a_pub_or_between_them(as_pubs):
    times, observables = [0.9, 0.1, 0.5], ["IIZ", "ZZI"]
    pubs = [(SWEPT, observables, [time]) for time in times]
    sweep = (SWEPT, [[each] for each in observables], np.c_[times])
    found = curves(estimator("none").run(pubs if as_pubs else [sweep], precision=0).result())
    ideal = StatevectorEstimator().run([sweep]).result()[0].data.evs
    assert [(curve.title, curve.x_label) for curve in found] == [("Z0", "t"), ("Z1 Z2", "t")]
    for curve, values in zip(found, ideal, strict=True):
        assert curve.xs.tolist() == sorted(times)
        assert curve.evs == pytest.approx(values[np.argsort(times)], abs=0.1)


def test_averages_make_one_curve_through_their_pubs(tmp_path):
    pubs = [(qs.trotter(CHAIN, Parameter("t"), steps), SPIN, [[0.3], [0.6]]) for steps in (1, 2)]
    results = estimator("none").run(pubs, average=True).result()
    [curve] = curves(results)
    assert curve.evs.tolist() == field(results, "evs").tolist()
    results.report(tmp_path / "a.html")
    assert "t=0" not in (tmp_path / "a.html").read_text("utf-8")


def test_a_scanned_hamiltonian_is_one_curve_and_unrelated_values_are_not_joined():
    circuit, run = SWEPT.assign_parameters([0.4]), estimator("none").run
    scan = [{"IIZ": length, "ZZI": 1} for length in (1, 2, 3)]
    [by_pub] = curves(run([(circuit, each) for each in scan]).result())
    [by_set] = curves(run([(SWEPT, scan, [[0.1], [0.2], [0.3]])]).result(), {"Å": [3, 4, 5]})
    assert (by_pub.x_label, by_pub.joined, len(by_pub.xs)) == ("Pub", True, 3)
    assert (by_set.x_label, by_set.joined, by_set.xs.tolist()) == ("Å", True, [3, 4, 5])
    mixed = run([(circuit, "IIZ"), (circuit, ["IIZ", "IZI"]), (circuit, "XXI")]).result()
    found = [(curve.x_label, curve.xs.tolist(), curve.joined) for curve in curves(mixed)]
    assert found == [("Pub", [0, 2], False), ("Observable", [0, 1], False)]
    with pytest.raises(qs.QuiesceError, match="different numbers of values"):
        curves(mixed, {"x": [1, 2, 3]})


@pytest.mark.parametrize("x", [STEPS, {"a": STEPS[1:]}, {"a": [np.nan] * 12}, {"a": "text"}, {}])
def test_a_bad_axis_is_refused(depths, x, tmp_path):
    with pytest.raises(qs.QuiesceError, match="one label with 12 finite numbers"):
        depths.report(tmp_path / "a.html", x=x)


def test_a_saved_series_is_extended_whole_and_keeps_its_dates(depths, tmp_path):
    then = {"dates": ["2020-02-03T04:05:06+01:00"]}
    records = [pub._record for pub in depths[:3]]
    earlier = Results([Result(replace(r, origin={**r.origin, **then})) for r in records])
    earlier.save(tmp_path / "series.quiesce")
    pooled = estimator().extend(qs.load(tmp_path / "series.quiesce"), shots=60_000).result()
    assert [pub.metadata["rounds"] for pub in pooled] == [[20_000, 60_000]] * 3
    now = datetime.fromisoformat(pooled[2]._record.origin["dates"][1])
    assert abs(now - datetime.now(UTC)) < timedelta(days=1)
    pooled.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page.count("2020-02-03 04:05 UTC+01:00") == page.count(f"{now:%Y-%m-%d %H:%M}") == 1


def test_the_command_shows_a_series(depths, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    depths.save("series.quiesce")
    assert main(["show", "series.quiesce", "--report", "a.html", "--plot", "a.svg"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].endswith("240,000 shots")
    assert printed[13].startswith("Pub 11")
    assert with_error(depths[11].data.evs, depths[11].data.stds) in printed[13]
    assert "Two-qubit depth" in (tmp_path / "a.svg").read_text("utf-8")
    assert main(["show", "series.quiesce", "-m", "none", "--json", "--save", "raw.quiesce"]) == 0
    shown = [pub["evs"] for pub in json.loads(capsys.readouterr().out)["pubs"]]
    assert shown == field(qs.load("raw.quiesce"), "evs").tolist()
    assert shown == pytest.approx(field(depths, "raw_evs"))


def test_a_warning_of_many_pubs_is_said_once():
    texts = [["all", "some"], ["all", "some", "one"], ["all"], ["some", "all"]]
    assert said_once(texts) == ["all", "Pubs 0–1, 3: some", "Pub 1: one"]


def test_warnings_that_differ_only_in_their_figures_are_said_once():
    texts = [["off by 0.01", "qubit 3"], ["off by 0.25", "qubit 4"]]
    once = "Pubs 0–1, with the figures of pub 1: off by 0.25"
    assert said_once(texts) == [once, "Pub 0: qubit 3", "Pub 1: qubit 4"]
