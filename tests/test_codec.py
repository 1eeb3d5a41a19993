"""Dataclasses come back from an archive as they went in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from scipy.sparse import csr_array

from quiesce.codec import from_tree, saved_as, to_tree
from quiesce.errors import RecordError
from quiesce.storage import archive


@dataclass(frozen=True)
class Leaf:
    pair: tuple[int, tuple[str, ...]]
    scale: float = 1.0


@saved_as("test branch")
@dataclass(frozen=True, eq=False)
class Branch:
    leaves: Sequence[Leaf] = ()
    by_name: Mapping[str, Leaf] | None = None
    names: NDArray[np.str_] | None = None
    matrix: csr_array | None = None
    circuit: QuantumCircuit | None = None
    anything: Any = None


def reopened(value):
    return from_tree(archive.loads(archive.dumps(to_tree(value))))


def test_every_kind_of_field_comes_back():
    leaf, circuit = Leaf((1, ("a", "b")), 0.5), QuantumCircuit(1)
    circuit.h(0)
    matrix = csr_array([[0.0, 2.0, 0.0]])
    found = reopened(Branch([leaf], {"x": leaf}, np.array(["Z0"]), matrix, circuit, [Branch()]))
    assert (found.leaves, found.by_name, found.circuit) == ([leaf], {"x": leaf}, circuit)
    assert found.names.tolist() == ["Z0"]
    assert found.matrix.toarray().tolist() == [[0, 2, 0]]
    assert type(found.anything[0]) is Branch
    assert found.anything[0].matrix is None


def test_a_field_that_a_file_lacks_gets_its_default():
    assert from_tree({"pair": [1, []]}, Leaf) == Leaf((1, ()), 1.0)


def test_what_could_not_be_opened_is_not_saved():
    with pytest.raises(TypeError, match="saved_as"):
        to_tree(Branch(anything=Leaf((1, ()))))
    with pytest.raises(TypeError, match="already"):
        saved_as("test branch")(Leaf)


def test_an_unknown_name_is_not_imported():
    with pytest.raises(RecordError, match="newer release"):
        from_tree({"$type": "collections.Counter"})


def test_a_damaged_matrix_is_refused():
    tree = to_tree(csr_array([[0.0, 2.0]]))
    with pytest.raises(ValueError, match="indices"):
        from_tree({**tree, "shape": [1, 1]}, csr_array)
