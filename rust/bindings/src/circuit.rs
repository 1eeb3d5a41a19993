//! Passes over the layered form. Its rows cross as 64-bit words, four to a row.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quiesce_core::circuit::{self, Circuit, Op};

use crate::call::quick;

pub type Words<'py> = PyReadonlyArray1<'py, i64>;
type Array<'py, T> = Bound<'py, PyArray1<T>>;

pub fn rows<'a>(words: &'a Words) -> PyResult<&'a [Op]> {
    bytemuck::try_cast_slice(words.as_slice()?)
        .map_err(|_| PyValueError::new_err("the array does not hold whole rows"))
}

#[pyfunction]
fn layers<'py>(py: Python<'py>, words: Words, width: usize) -> PyResult<(Array<'py, u32>, u32)> {
    let ops = rows(&words)?;
    let (layers, count) = quick(py, || {
        Ok(circuit::layers::layers(Circuit::new(ops, width)?))
    })?;
    Ok((layers.into_pyarray(py), count))
}

#[pyfunction]
fn schedule<'py>(
    py: Python<'py>,
    words: Words,
    width: usize,
    durations: PyReadonlyArray1<f64>,
    late: bool,
) -> PyResult<(Array<'py, f64>, f64)> {
    let (ops, durations) = (rows(&words)?, durations.as_slice()?);
    let (starts, total) = quick(py, || {
        circuit::schedule::schedule(Circuit::new(ops, width)?, durations, late)
    })?;
    Ok((starts.into_pyarray(py), total))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(layers, module)?)?;
    module.add_function(wrap_pyfunction!(schedule, module)?)
}
