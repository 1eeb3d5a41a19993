//! Noisy evolution in the Pauli basis.

use numpy::{
    IntoPyArray, PyArray1, PyReadonlyArray2, PyReadonlyArrayDyn, PyReadwriteArrayDyn,
    PyUntypedArrayMethods,
};
use pyo3::prelude::*;
use quiesce_core::circuit::Circuit;
use quiesce_core::control::{Result, ensure};
use quiesce_core::liouville::chain::{self, Truncation};
use quiesce_core::liouville::sparse::Limits;
use quiesce_core::liouville::timeline::{self as time, Chip, Frames};
use quiesce_core::liouville::{blocks, dense, sparse};

use crate::call::{interruptible, run};
use crate::circuit::{self, Words};

type Floats<'py> = PyReadonlyArrayDyn<'py, f64>;
type Integers<'py> = PyReadonlyArrayDyn<'py, i64>;
type Flat<'py, T = f64> = Bound<'py, PyArray1<T>>;

fn rows<T, const N: usize>(flat: &[T]) -> Result<&[[T; N]]> {
    let (rows, rest) = flat.as_chunks();
    ensure(rest.is_empty(), "a row is incomplete")?;
    Ok(rows)
}

#[pyfunction]
fn fuse<'py>(
    py: Python<'py>,
    width: u16,
    gates: Integers<'py>,
    singles: Floats<'py>,
    doubles: Floats<'py>,
) -> PyResult<(Flat<'py, i64>, Flat<'py>, Flat<'py>)> {
    let (gates, singles, doubles) = (gates.as_slice()?, singles.as_slice()?, doubles.as_slice()?);
    let (pairs, matrices, lone) = run(py, gates.len() << 11, |stop| {
        let (singles, doubles) = (blocks::matrices(singles)?, blocks::matrices(doubles)?);
        let fused = blocks::fuse(width.into(), rows(gates)?, singles, doubles, stop)?;
        let pairs = fused
            .blocks
            .iter()
            .flat_map(|b| [b.low as i64, b.high as i64]);
        let matrices: Vec<_> = fused.blocks.iter().map(|block| block.matrix).collect();
        Ok((
            pairs.collect::<Vec<_>>(),
            matrices.into_flattened().into_flattened(),
            fused.lone.into_flattened().into_flattened(),
        ))
    })?;
    Ok((
        pairs.into_pyarray(py),
        matrices.into_pyarray(py),
        lone.into_pyarray(py),
    ))
}

#[pyfunction]
fn evolve<'py>(
    py: Python<'py>,
    start: Floats<'py>,
    pairs: Integers<'py>,
    matrices: Floats<'py>,
    wanted: Integers<'py>,
) -> PyResult<Flat<'py>> {
    let (start, pairs, matrices) = (start.as_slice()?, pairs.as_slice()?, matrices.as_slice()?);
    let wanted = wanted.as_slice()?;
    let work = (8 * pairs.len() + 1).saturating_mul(4usize.saturating_pow(start.len() as u32 / 4));
    let state = run(py, work, |stop| {
        let start = rows(start)?;
        let blocks = blocks::read(start.len(), pairs, matrices)?;
        dense::evolve(start, &blocks, wanted, stop)
    })?;
    Ok(state.into_pyarray(py))
}

#[pyfunction]
fn apply<'py>(
    py: Python<'py>,
    mut states: PyReadwriteArrayDyn<'py, f64>,
    width: usize,
    pairs: Integers<'py>,
    matrices: Floats<'py>,
) -> PyResult<()> {
    let (pairs, matrices) = (pairs.as_slice()?, matrices.as_slice()?);
    let states = states.as_slice_mut()?;
    run(py, states.len().saturating_mul(8 * pairs.len()), |stop| {
        dense::apply(states, &blocks::read(width, pairs, matrices)?, stop)
    })
}

/// Seven figures for each term, and then the letters and the weights of all their strings.
#[pyfunction]
fn propagate<'py>(
    py: Python<'py>,
    start: Option<Floats<'py>>,
    pairs: Integers<'py>,
    matrices: Floats<'py>,
    terms: PyReadonlyArray2<'py, u8>,
    cutoffs: Floats<'py>,
    limits: (f64, usize),
) -> PyResult<(Flat<'py>, Flat<'py, u8>, Flat<'py>)> {
    let start = start.as_ref().map(|start| start.as_slice()).transpose()?;
    let (pairs, matrices, cutoffs) = (pairs.as_slice()?, matrices.as_slice()?, cutoffs.as_slice()?);
    let (width, (work, strings)) = (terms.shape()[1], limits);
    let terms: Vec<u8> = terms.as_array().iter().copied().collect();
    let outcomes = interruptible(py, |stop| {
        let (start, limits) = (start.map(rows).transpose()?, Limits { work, strings });
        let blocks = blocks::read(width, pairs, matrices)?;
        sparse::propagate(width, start, &blocks, &terms, cutoffs, limits, stop)
    })?;
    let (mut figures, mut letters, mut weights) = (Vec::new(), Vec::new(), Vec::new());
    for one in outcomes {
        figures.extend([one.value, one.dropped, one.dropped_squares, one.spared]);
        figures.extend([one.work, one.most_strings as f64, one.weights.len() as f64]);
        letters.extend(one.letters);
        weights.extend(one.weights);
    }
    Ok((
        figures.into_pyarray(py),
        letters.into_pyarray(py),
        weights.into_pyarray(py),
    ))
}

#[pyfunction]
fn evolve_chain<'py>(
    py: Python<'py>,
    start: Floats<'py>,
    pairs: Integers<'py>,
    matrices: Floats<'py>,
    max_bond: usize,
    cutoff: f64,
    max_dropped: f64,
) -> PyResult<Option<(Vec<Flat<'py>>, f64)>> {
    let (start, pairs, matrices) = (start.as_slice()?, pairs.as_slice()?, matrices.as_slice()?);
    let evolved = interruptible(py, |stop| {
        let start = rows(start)?;
        let blocks = blocks::read(start.len(), pairs, matrices)?;
        chain::evolve(
            start,
            &blocks,
            Truncation { max_bond, cutoff },
            max_dropped,
            stop,
        )
    })?;
    Ok(evolved.map(|chain| {
        let sites = chain
            .sites
            .into_iter()
            .map(|site| site.data.into_pyarray(py));
        (sites.collect(), chain.dropped)
    }))
}

#[pyfunction]
fn pull_back_chain<'py>(
    py: Python<'py>,
    start: Floats<'py>,
    pairs: Integers<'py>,
    matrices: Floats<'py>,
    terms: PyReadonlyArrayDyn<'py, u8>,
    max_bond: usize,
    cutoff: f64,
) -> PyResult<(Flat<'py>, Flat<'py>)> {
    let (start, pairs, matrices) = (start.as_slice()?, pairs.as_slice()?, matrices.as_slice()?);
    let terms = terms.as_slice()?;
    let (values, dropped): (Vec<_>, Vec<_>) = interruptible(py, |stop| {
        let start = rows(start)?;
        let blocks = blocks::read(start.len(), pairs, matrices)?;
        let truncation = Truncation { max_bond, cutoff };
        Ok(chain::pull_back(start, &blocks, terms, truncation, stop)?
            .into_iter()
            .unzip())
    })?;
    Ok((values.into_pyarray(py), dropped.into_pyarray(py)))
}

#[pyfunction]
fn timeline<'py>(
    py: Python<'py>,
    words: Words<'py>,
    durations: Floats<'py>,
    wires: (Floats<'py>, Floats<'py>),
    couplers: (Integers<'py>, Floats<'py>),
    marked: Option<bool>,
) -> PyResult<(Flat<'py, i64>, Flat<'py>, Flat<'py>)> {
    let (ops, durations) = (circuit::rows(&words)?, durations.as_slice()?);
    let (detunings, decay_rates) = (wires.0.as_slice()?, wires.1.as_slice()?);
    let (ends, shifts) = (couplers.0.as_slice()?, couplers.1.as_slice()?);
    let frames = match marked {
        None => Frames::Fixed,
        Some(true) => Frames::Marked,
        Some(false) => Frames::AtGates,
    };
    let found = run(py, ops.len() << 10, |stop| {
        let chip = Chip {
            detunings,
            decay_rates,
            couplers: rows(ends)?,
            shifts,
        };
        let circuit = Circuit::new(ops, detunings.len())?;
        time::timeline(circuit, durations, &chip, frames, stop)
    })?;
    let labels = (found.steps.iter()).flat_map(|s| [s.what, s.a, s.b, s.row, s.random.into()]);
    let values = found.steps.iter().flat_map(|step| step.values);
    Ok((
        labels.collect::<Vec<_>>().into_pyarray(py),
        values.collect::<Vec<_>>().into_pyarray(py),
        found.trailing.into_pyarray(py),
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(fuse, module)?)?;
    module.add_function(wrap_pyfunction!(evolve, module)?)?;
    module.add_function(wrap_pyfunction!(evolve_chain, module)?)?;
    module.add_function(wrap_pyfunction!(pull_back_chain, module)?)?;
    module.add_function(wrap_pyfunction!(timeline, module)?)?;
    module.add_function(wrap_pyfunction!(apply, module)?)?;
    module.add_function(wrap_pyfunction!(propagate, module)?)
}
