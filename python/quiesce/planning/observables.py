"""Reading a pub's observables in their own units. Qiskit drops every coefficient under 1e-8."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from quiesce.errors import InputError, LimitError, QuiesceError

# Both are shares of the largest coefficient that needs shots.
_LOST = 1e-15  # a smaller term vanishes in the rounding of the sum
_IMAGINARY = 1e-8  # a smaller imaginary part is taken for round-off
_SCALES = (1e-60, 1e60)  # outside them, the square of a variance would leave the range of a float


def read_observables(observables: Any, width: int) -> ObservablesArray:
    """An array of simplified, real observables on `width` qubits. Some may be zero."""
    try:
        items = ObservablesArray(observables, num_qubits=0, validate=False)
        array = items.sparse_observables_array()
        for index, item in np.ndenumerate(array):
            array[index] = _simplified(_as_sparse(item))
    except QuiesceError:
        raise
    except (TypeError, ValueError, OverflowError, QiskitError) as error:
        raise InputError(
            f"Cannot read the observables: {str(error).rstrip('.')}. "
            "Pass Hermitian operators or Pauli labels, all of one width."
        ) from None
    if not array.size:
        raise InputError("The pub has no observable. Pass at least one.")
    widths = {item.num_qubits for item in array.flat}
    if len(widths) > 1:
        raise InputError("Cannot read the observables: their widths differ. Give all one width.")
    if widths != {width}:
        raise InputError(
            f"The observables act on {widths.pop()} qubits, but the circuit has {width}. "
            "Make the widths equal; for a transpiled circuit, use "
            "observable.apply_layout(circuit.layout)."
        )
    return ObservablesArray(array, num_qubits=width, validate=False)


def _as_sparse(item: Any) -> SparseObservable:
    if isinstance(item, Mapping):
        return SparseObservable.from_list([_term(*pair) for pair in item.items()])
    if isinstance(item, SparseObservable):
        return item
    if isinstance(item, str | Pauli | SparsePauliOp):
        return SparseObservable(item)
    raise TypeError(f"Invalid observable type: {type(item)}")


def _term(basis: Any, coefficient: Any) -> tuple[str, complex]:
    if isinstance(basis, Pauli):
        return basis[:].to_label(), (1, -1j, -1, 1j)[basis.phase] * coefficient
    return basis, coefficient


def _simplified(item: SparseObservable) -> SparseObservable:
    if not np.isfinite(np.asarray(item.coeffs)).all():
        raise InputError("An observable has a NaN or infinite coefficient. Correct it.")
    sizes = np.abs(item.coeffs)
    scale = sizes[np.diff(item.boundaries) > 0].max(initial=0)
    if scale and not _SCALES[0] <= scale <= _SCALES[1]:
        raise LimitError(
            f"An observable's largest coefficient is {scale:.3g}, outside the limits of "
            f"{_SCALES[0]:g} and {_SCALES[1]:g}. Write it in other units."
        )
    item = item.simplify(0)
    coefficients, varies = np.asarray(item.coeffs), np.diff(item.boundaries) > 0
    allowed = _IMAGINARY * np.maximum(scale, abs(coefficients)) + 10 * _LOST * sizes.max(initial=0)
    if (abs(coefficients.imag) > allowed).any():
        worst = coefficients[np.argmax(abs(coefficients.imag) - allowed)]
        raise InputError(
            f"An observable is not Hermitian: one term has the coefficient {worst:.6g}. "
            "Pass its real and imaginary parts as two observables."
        )
    real = coefficients.real
    floor = _LOST * abs(real[varies]).max(initial=0)
    kept = (abs(real) > floor) | (~varies & (real != 0))
    lengths = np.diff(item.boundaries).astype(np.intp)
    letters = np.repeat(kept, lengths)
    return SparseObservable.from_raw_parts(
        item.num_qubits,
        real[kept],
        np.asarray(item.bit_terms)[letters],
        np.asarray(item.indices)[letters],
        np.append(0, np.cumsum(lengths[kept])),
    )
