//! Term grouping and the statistics of shots.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quiesce_core::control::{Result, Stop};
use quiesce_core::execution::{grouping, parity};

use crate::call::run;

fn row_bytes(outcomes: &PyReadonlyArray2<u8>, masks: &PyReadonlyArray2<u8>) -> PyResult<usize> {
    let bytes = outcomes.shape()[1];
    if bytes == masks.shape()[1] && outcomes.is_c_contiguous() && masks.is_c_contiguous() {
        Ok(bytes)
    } else {
        Err(PyValueError::new_err(
            "outcomes and masks must be row-major and of one width",
        ))
    }
}

fn grouped<'py>(
    py: Python<'py>,
    terms: PyReadonlyArray2<u8>,
    group: fn(&[u8], usize, &Stop) -> Result<Vec<i64>>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let (count, width) = (terms.shape()[0], terms.shape()[1]);
    let terms: Vec<u8> = terms.as_array().iter().copied().collect();
    let work = count.saturating_mul(terms.len());
    Ok(run(py, work, |stop| group(&terms, width, stop))?.into_pyarray(py))
}

#[pyfunction]
fn group_commuting<'py>(
    py: Python<'py>,
    terms: PyReadonlyArray2<u8>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    grouped(py, terms, grouping::group_commuting)
}

#[pyfunction]
fn group_qubit_wise<'py>(
    py: Python<'py>,
    terms: PyReadonlyArray2<u8>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    grouped(py, terms, grouping::group_qubit_wise)
}

#[pyfunction]
fn parity_sums<'py>(
    py: Python<'py>,
    outcomes: PyReadonlyArray2<u8>,
    counts: Option<PyReadonlyArray1<i64>>,
    masks: PyReadonlyArray2<u8>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let bytes = row_bytes(&outcomes, &masks)?;
    let work = outcomes.len().saturating_mul(masks.shape()[0]);
    let counts = counts
        .as_ref()
        .map(|counts| counts.as_slice())
        .transpose()?;
    let (outcomes, masks) = (outcomes.as_slice()?, masks.as_slice()?);
    let sums = run(py, work, |stop| {
        parity::Batch::new(outcomes, counts, masks, bytes)?.sums(stop)
    })?;
    Ok(sums.into_pyarray(py))
}

#[pyfunction]
#[allow(clippy::too_many_arguments)]
fn parity_squares<'py>(
    py: Python<'py>,
    outcomes: PyReadonlyArray2<u8>,
    counts: Option<PyReadonlyArray1<i64>>,
    masks: PyReadonlyArray2<u8>,
    cluster: usize,
    starts: PyReadonlyArray1<i64>,
    terms: PyReadonlyArray1<i64>,
    weights: PyReadonlyArray1<f64>,
    centres: PyReadonlyArray1<f64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let bytes = row_bytes(&outcomes, &masks)?;
    let work = outcomes.len().saturating_mul(terms.len());
    let counts = counts
        .as_ref()
        .map(|counts| counts.as_slice())
        .transpose()?;
    let (outcomes, masks) = (outcomes.as_slice()?, masks.as_slice()?);
    let rows = parity::Combinations {
        starts: starts.as_slice()?,
        terms: terms.as_slice()?,
        weights: weights.as_slice()?,
        centres: centres.as_slice()?,
    };
    let squares = run(py, work, |stop| {
        parity::Batch::new(outcomes, counts, masks, bytes)?.squares(&rows, cluster, stop)
    })?;
    Ok(squares.into_flattened().into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(group_commuting, module)?)?;
    module.add_function(wrap_pyfunction!(group_qubit_wise, module)?)?;
    module.add_function(wrap_pyfunction!(parity_squares, module)?)?;
    module.add_function(wrap_pyfunction!(parity_sums, module)?)
}
