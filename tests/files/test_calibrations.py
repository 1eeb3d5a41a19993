import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import quiesce as qs
from quiesce.errors import InputError, QuiesceWarning
from quiesce.files import read_calibration
from tests.workloads import ghz

LINE = FakeManilaV2()  # five qubits in a row, with cx
EXPECTED = {
    **{("measure", (q,)): (q + 1) / 100 for q in range(5)},
    **{(name, (q,)): (q + 1) / 10_000 for q in range(5) for name in ("sx", "x")},
    **{("cx", (a, b)): (a + b) / 1000 for a, b in LINE.coupling_map},
}


def table(header, row, entry, between=";", first="0"):
    """Rows from templates, in the layouts that the platform has used."""
    lines = [header]
    for q in range(5):
        pairs = [entry.format(a=a, b=b, e=(a + b) / 1000) for a, b in LINE.coupling_map if a == q]
        cells = {"m": (q + 1) / 100, "s": (q + 1) / 10_000, "pairs": between.join(pairs)}
        lines.append(row.format(q=q or first, **cells))
    return "\n".join(lines)


NEW = table(
    '"Qubit","T1 (us)","Readout assignment error","Init error","Prob meas0 prep1",'
    '"Prob meas1 prep0","Z-axis rotation (rz) error","√x (sx) error","Pauli-X error",'
    '"XSLOW error","CX error","Gate length (ns)","RZZ error","MEASURE error","Operational"',
    '"{q}","99","{m}","0.1","0.2","0.2","","{s}","{s}","0.1","{pairs}","1:68","{pairs}","0.3","Yes"',
    "{b}:{e}",
)
LAYOUTS = [
    NEW,
    table(
        "Qubit,T1 (us),Readout assignment error ,√x (sx) error ,Pauli-X error ,CNOT error ,"
        "Gate time (ns),Operational",
        "{q},99,{m},{s},{s},{pairs},0_1:300;0_2:300,true",
        "{a}_{b}:{e}",
    ),
    table(
        "Qubit,Prob meas0 prep1 ,Prob meas1 prep0 ,√x (sx) error ,"
        "Single-qubit Pauli-X error ,CNOT error",
        "Q{q},{m},{m},{s},{s},{pairs}",
        "{a}_{b}:{e:.3e}",
        "; ",
    ),
    table(
        "Qubit,T1 (µs),Readout error,Single-qubit U2 error rate,CNOT error rate,Date",
        '{q},99,{m},{s},"{pairs}",Fri Feb 28 2020',
        "cx{a}_{b}: {e} ",
        ", ",
        first="",
    ),
    NEW.replace("\n", '\n"-","(us)"\n', 1),
    "Manila, in May\n" + NEW.replace('","', '";"').replace(".", ","),
]


@pytest.mark.parametrize("text", LAYOUTS, ids=range(len(LAYOUTS)))
def test_every_layout_gives_the_same_rates(text, saved, editor):
    assert read_calibration(saved(editor(text)), LINE) == pytest.approx(EXPECTED)


def test_brackets_may_be_full_width(saved):
    assert read_calibration(saved(NEW.replace("(sx)", "（sx）")), LINE) == pytest.approx(EXPECTED)


def dead(rates):
    return {(name, *sorted(qubits)) for (name, qubits), rate in rates.items() if rate == 1}


def without_coupler(text, a, b):
    """As the platform writes a coupler whose calibration failed. Only its gate length is left."""
    for q in a, b:
        entry = f"{q}:{(a + b) / 1000}"
        text = text.replace(f"{entry};", "").replace(f";{entry}", "").replace(f'"{entry}"', '""')
    return text


def test_a_qubit_out_of_operation_is_dead(saved):
    rates = read_calibration(saved(NEW.replace('"Yes"', '"No"', 1)), LINE)
    assert dead(rates) == {("measure", 0), ("sx", 0), ("x", 0)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (without_coupler(NEW, 1, 2), {("cx", 1, 2)}),
        (without_coupler(NEW, 3, 4), {("cx", 3, 4)}),
        (NEW.replace(":0.003", ":undefined"), {("cx", 1, 2)}),
        (NEW.replace('"0.0002","0.0002"', '"","undefined"'), {("sx", 1), ("x", 1)}),
        (
            NEW.replace('"0.02","0.1","0.2","0.2"', '"","","",""').replace("0.3", ""),
            {("measure", 1)},
        ),
        (
            without_coupler(without_coupler(without_coupler(NEW, 0, 1), 1, 2), 2, 3),
            {("cx", 0, 1), ("cx", 1, 2), ("cx", 2, 3)},
        ),
        (
            without_coupler(NEW, 3, 4).rpartition("\n")[0],
            {("cx", 3, 4), ("measure", 4), ("sx", 4), ("x", 4)},
        ),
    ],
    ids=["coupler", "last coupler", "undefined", "gates", "readout", "most couplers", "whole row"],
)
def test_what_ibms_file_leaves_out_is_dead(text, expected, saved):
    assert dead(read_calibration(saved(text), LINE)) == expected


def test_a_layout_avoids_a_coupler_that_is_left_out(saved):
    path = saved(without_coupler(NEW, 0, 1))  # otherwise the best by far
    (plan,) = qs.Estimator(LINE, "none", calibration=path).plan([(ghz(2), "ZZ")])
    assert sorted(plan.layouts[0]) == [1, 2]


def test_a_gap_in_any_table_of_the_whole_device_is_dead(saved):
    with pytest.warns(QuiesceWarning, match="count as dead"):
        rates = read_calibration(saved("Qubit,CX error\n0,1:0.1\n1,\n2,3:0.1\n3,4:0.1\n4,"), LINE)
    assert dead(rates) == {("cx", 1, 2)}


@pytest.mark.filterwarnings("ignore:.*covers 2 of the 5")
@pytest.mark.parametrize("other_rows", ["", "0,,\n3,,\n4,,"])
def test_a_partial_file_changes_only_what_it_gives(other_rows, saved):
    path = saved("Qubit,Readout error,CX error\n1,,2:0.1\n2,0.2,\n" + other_rows)
    assert read_calibration(path, LINE) == {("cx", (1, 2)): 0.1, ("measure", (2,)): 0.2}


def test_an_empty_column_changes_nothing(saved):
    assert read_calibration(saved(NEW.replace('","', '",,"')), LINE) == pytest.approx(EXPECTED)


def test_a_partial_or_misnamed_file_is_pointed_out(saved):
    with pytest.warns(QuiesceWarning, match="covers 4 of the 5"):
        read_calibration(saved(NEW.rpartition("\n")[0]), LINE)
    with pytest.warns(QuiesceWarning, match="another device"):
        read_calibration(saved(NEW, "ibmq_bogota_calibrations_2021.csv"), LINE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Qubit"', '"Site"', "no header names 'Qubit'"),
        ("assignment error", "assignment error (%)", "line 1: a column is in percent"),
        ('"4","99"', '"7","99"', "line 6: .*has no qubit 7"),
        ('"4","99"', '"3","99"', "line 6: qubit 3 has a second row"),
        ('"0.02"', '"2"', "line 3: the error '2' is not from 0 to 1"),
        ('"1:0.001"', '"0.001"', "line 2: '0.001' names no coupler"),
        ('"1:0.001"', '"3:0.001"', r"has no cx on \[0, 3\]"),
        ('"Yes"', '"Maybe"', "line 2: 'Operational'"),
    ],
)
def test_a_faulty_file_gets_a_message(old, new, message, saved):
    with pytest.raises(InputError, match=message):
        read_calibration(saved(NEW.replace(old, new, 1)), LINE)


def test_a_path_serves_as_calibration(saved):
    rows = (f"{q},0.01,{q in (1, 2)}\n" for q in range(5))
    path, pub = saved("Qubit,Readout error,Operational\n" + "".join(rows)), (ghz(2), "ZZ")
    for backend, calibration in (LINE, path), ([LINE], [str(path)]):
        (plan,) = qs.Estimator(backend, "none", calibration=calibration).plan([pub])
        assert sorted(plan.layouts[0]) == [1, 2]
    with pytest.raises(InputError, match="Cannot read absent"):
        qs.rehearse(pub, LINE, calibration="absent.csv")


def test_another_devices_gates_are_refused(saved):
    with pytest.raises(InputError, match="has no cx"):
        read_calibration(saved(LAYOUTS[1]), FakeTorino())
