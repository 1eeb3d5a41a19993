//! The gates that diagonalise a group of terms, and the terms that its basis can share.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quiesce_core::pauli::diagonal::{Diagonaliser, Gate};
use quiesce_core::pauli::sharing;

use crate::call::{interruptible, quick};

/// A gate's name in Qiskit, and its wires.
type NamedGate = (&'static str, Vec<usize>);

fn named(gate: Gate) -> NamedGate {
    match gate {
        Gate::H(wire) => ("h", vec![wire]),
        Gate::Sx(wire) => ("sx", vec![wire]),
        Gate::Cx(control, target) => ("cx", vec![control, target]),
    }
}

fn letters(terms: &PyReadonlyArray2<u8>) -> Vec<u8> {
    terms.as_array().iter().copied().collect()
}

/// A negative number becomes too large, which the kernels refuse.
fn rows(numbers: &PyReadonlyArray1<i64>) -> Vec<usize> {
    numbers.as_array().iter().map(|&row| row as usize).collect()
}

#[pyfunction]
fn diagonalise(
    py: Python<'_>,
    groups: Vec<PyReadonlyArray2<u8>>,
    width: usize,
    couplers: Vec<[usize; 2]>,
) -> PyResult<Vec<Option<Vec<NamedGate>>>> {
    if groups.iter().any(|terms| terms.shape()[1] != width) {
        return Err(PyValueError::new_err("terms need a letter for each wire"));
    }
    let groups: Vec<_> = groups.iter().map(letters).collect();
    interruptible(py, |stop| {
        let diagonaliser = Diagonaliser::new(width, couplers)?;
        let mut circuits = Vec::new();
        for terms in &groups {
            let gates = diagonaliser.gates(terms, stop)?;
            circuits.push(gates.map(|gates| gates.into_iter().map(named).collect()));
        }
        Ok(circuits)
    })
}

#[pyfunction]
fn guests<'py>(
    py: Python<'py>,
    terms: PyReadonlyArray2<u8>,
    group: PyReadonlyArray1<i64>,
    order: PyReadonlyArray1<i64>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let width = terms.shape()[1];
    let (terms, group, order) = (letters(&terms), rows(&group), rows(&order));
    let found = quick(py, || sharing::guests(&terms, width, &group, &order))?;
    Ok(PyArray1::from_iter(py, found.iter().map(|&row| row as i64)))
}

#[pyfunction]
fn product_covariance<'py>(
    py: Python<'py>,
    terms: PyReadonlyArray2<u8>,
    bloch: PyReadonlyArray2<f64>,
    readout: PyReadonlyArray1<f64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    if bloch.shape() != [terms.shape()[1], 4] {
        return Err(PyValueError::new_err("each wire needs four values"));
    }
    let terms = letters(&terms);
    let bloch: Vec<f64> = bloch.as_array().iter().copied().collect();
    let readout = readout.as_array().to_vec();
    let matrix = quick(py, || {
        sharing::covariance(&terms, bloch.as_chunks().0, &readout)
    })?;
    Ok(matrix.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(diagonalise, module)?)?;
    module.add_function(wrap_pyfunction!(guests, module)?)?;
    module.add_function(wrap_pyfunction!(product_covariance, module)?)
}
