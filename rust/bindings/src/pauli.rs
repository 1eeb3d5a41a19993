//! Pauli terms on their way through a circuit.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use quiesce_core::circuit::Circuit;
use quiesce_core::pauli::commutation::Blocks;
use quiesce_core::pauli::{self, Gate, clifford, cone, exposure, rounding, symmetries};

use crate::call::{interruptible, quick, run};
use crate::circuit::{Words, rows};

type Array<'py, T> = Bound<'py, PyArray1<T>>;
type Terms<'py> = PyReadonlyArray2<'py, u8>;

/// Python's `Transfers`: a circuit's rows, and where in `entries` each row's matrix starts.
#[derive(FromPyObject)]
struct Transfers<'py> {
    words: Words<'py>,
    offsets: PyReadonlyArray1<'py, i64>,
    entries: PyReadonlyArray1<'py, f64>,
}

impl Transfers<'_> {
    fn gates(&self, py: Python, width: usize) -> PyResult<Vec<Gate<'_>>> {
        let (ops, offsets) = (rows(&self.words)?, self.offsets.as_slice()?);
        let entries = self.entries.as_slice()?;
        quick(py, || {
            pauli::gates(Circuit::new(ops, width)?, offsets, entries)
        })
    }
}

/// The letters row by row, and the number in a row.
fn letters(terms: &Terms) -> (Vec<u8>, usize) {
    (terms.as_array().iter().copied().collect(), terms.shape()[1])
}

#[pyfunction]
fn light_cone<'py>(
    py: Python<'py>,
    pairs: PyReadonlyArray2<i64>,
    reached: PyReadonlyArray1<bool>,
) -> PyResult<Array<'py, i64>> {
    let (pairs, reached) = (
        pairs.as_slice()?.as_chunks().0,
        reached.as_slice()?.to_vec(),
    );
    Ok(quick(py, || cone::light_cone(pairs, reached))?.into_pyarray(py))
}

/// Each row's block, and whether each row of `sets` needs each block.
#[pyfunction]
fn commuting_cones<'py>(
    py: Python<'py>,
    transfers: Transfers,
    sets: Terms,
) -> PyResult<(Array<'py, i64>, Array<'py, bool>)> {
    let (count, (sets, width)) = (sets.shape()[0], letters(&sets));
    let (ops, gates) = (rows(&transfers.words)?, transfers.gates(py, width)?);
    let (blocks, needed) = run(py, ops.len().saturating_mul(20 * count + 1000), |stop| {
        let blocks = Blocks::of(Circuit::new(ops, width)?, &gates, stop)?;
        let needed = blocks.cones(&sets, width, stop)?;
        Ok((blocks.block_of, needed))
    })?;
    Ok((blocks.into_pyarray(py), needed.into_pyarray(py)))
}

/// Each row's block and stage.
#[pyfunction]
fn commuting_stages<'py>(
    py: Python<'py>,
    transfers: Transfers,
    width: usize,
) -> PyResult<(Array<'py, i64>, Array<'py, i64>)> {
    let (ops, gates) = (rows(&transfers.words)?, transfers.gates(py, width)?);
    let (blocks, stages) = run(py, ops.len().saturating_mul(1000), |stop| {
        let circuit = Circuit::new(ops, width)?;
        let blocks = Blocks::of(circuit, &gates, stop)?;
        let stages = blocks.stages(circuit);
        Ok((blocks.block_of, stages))
    })?;
    Ok((blocks.into_pyarray(py), stages.into_pyarray(py)))
}

#[pyfunction]
fn origins<'py>(
    py: Python<'py>,
    transfers: Transfers,
    terms: Terms,
) -> PyResult<(Array<'py, u8>, Array<'py, f64>)> {
    let (count, (terms, width)) = (terms.shape()[0], letters(&terms));
    let gates = transfers.gates(py, width)?;
    let (origins, signs) = run(py, gates.len().saturating_mul(count + 100), |stop| {
        clifford::origins(&clifford::steps(&gates), &terms, width, stop)
    })?;
    Ok((origins.into_pyarray(py), signs.into_pyarray(py)))
}

#[pyfunction]
fn exposures<'py>(
    py: Python<'py>,
    transfers: Transfers,
    coherent: PyReadonlyArray1<bool>,
    sites: PyReadonlyArray1<i64>,
    weights: PyReadonlyArray2<f64>,
    terms: Terms,
    count: usize,
) -> PyResult<Array<'py, f64>> {
    let (terms, width) = letters(&terms);
    let gates = transfers.gates(py, width)?;
    let (coherent, sites) = (coherent.as_slice()?, sites.as_slice()?);
    let weights = weights.as_slice()?.as_chunks().0;
    let totals = interruptible(py, |stop| {
        let gates = exposure::exposed(&gates, coherent, sites, weights, count)?;
        exposure::exposures(&gates, &terms, width, count, stop)
    })?;
    Ok(totals.into_pyarray(py))
}

/// The step of each gate, each step's Clifford, and the fields of [`pauli::twins::Twins`].
type Twins<'py> = (
    Array<'py, usize>,
    Array<'py, usize>,
    Array<'py, u8>,
    Array<'py, f64>,
    Array<'py, i64>,
    Array<'py, bool>,
);

#[pyfunction]
fn twins<'py>(
    py: Python<'py>,
    real: Transfers,
    stand_ins: Transfers,
    cliffords: PyReadonlyArray1<f64>,
    terms: Terms,
    limit: usize,
) -> PyResult<Twins<'py>> {
    let (terms, width) = letters(&terms);
    let (gates, stand_ins) = (real.gates(py, width)?, stand_ins.gates(py, width)?);
    let cliffords = cliffords.as_slice()?.as_chunks().0;
    let (rounded, twins) = interruptible(py, |stop| {
        let rounded = rounding::round(&gates, &stand_ins, cliffords, width, stop)?;
        let twins = pauli::twins::twins(&rounded.steps, &terms, width, limit, stop)?;
        Ok((rounded, twins))
    })?;
    Ok((
        rounded.step_of.into_pyarray(py),
        rounded.chosen.into_pyarray(py),
        twins.origins.into_pyarray(py),
        twins.signs.into_pyarray(py),
        twins.groups.into_pyarray(py),
        twins.changed.into_pyarray(py),
    ))
}

#[pyfunction]
fn follow(
    py: Python,
    transfers: Transfers,
    terms: Terms,
    weights: PyReadonlyArray1<f64>,
    sizes: Vec<usize>,
) -> PyResult<Vec<(f64, i64)>> {
    let ((terms, width), weights) = (letters(&terms), weights.as_slice()?);
    let gates = transfers.gates(py, width)?;
    interruptible(py, |stop| {
        symmetries::follow(&gates, &terms, weights, &sizes, width, stop)
    })
}

#[pyfunction]
fn conserved<'py>(py: Python<'py>, transfers: Transfers, terms: Terms) -> PyResult<Array<'py, u8>> {
    let (terms, width) = letters(&terms);
    let gates = transfers.gates(py, width)?;
    let found = interruptible(py, |stop| {
        symmetries::conserved(&gates, &terms, width, stop)
    })?;
    Ok(found.into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(commuting_cones, module)?)?;
    module.add_function(wrap_pyfunction!(commuting_stages, module)?)?;
    module.add_function(wrap_pyfunction!(conserved, module)?)?;
    module.add_function(wrap_pyfunction!(exposures, module)?)?;
    module.add_function(wrap_pyfunction!(follow, module)?)?;
    module.add_function(wrap_pyfunction!(light_cone, module)?)?;
    module.add_function(wrap_pyfunction!(origins, module)?)?;
    module.add_function(wrap_pyfunction!(twins, module)?)
}
