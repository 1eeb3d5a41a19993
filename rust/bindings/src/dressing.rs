//! The passes that rewrite a circuit: folding, twirling and decoupling.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quiesce_core::circuit::decouple::{Rules, Sequence, Wire};
use quiesce_core::circuit::fold::{Manner, Recipes};
use quiesce_core::circuit::handles::Needs;
use quiesce_core::circuit::{self, Circuit, Op};
use quiesce_core::execution::twirl;

use crate::call::{quick, run};
use crate::circuit::{Words, rows};

type Array<'py> = Bound<'py, PyArray1<i64>>;

fn words(py: Python<'_>, mut ops: Vec<Op>) -> Array<'_> {
    ops.shrink_to_fit();
    bytemuck::cast_vec::<Op, i64>(ops).into_pyarray(py)
}

#[pyfunction]
fn with_handles<'py>(
    py: Python<'py>,
    ops: Words,
    last: PyReadonlyArray1<u16>,
    has_sx: bool,
    twirling: bool,
    enclose: bool,
) -> PyResult<Array<'py>> {
    let (ops, last) = (rows(&ops)?, last.as_slice()?);
    let needs = Needs {
        has_sx,
        twirling,
        enclose,
    };
    let out = quick(py, || {
        circuit::handles::with_handles(Circuit::new(ops, last.len())?, needs, last)
    })?;
    Ok(words(py, out))
}

#[pyfunction]
fn merged<'py>(py: Python<'py>, ops: Words, width: usize) -> PyResult<Array<'py>> {
    let ops = rows(&ops)?;
    let out = quick(py, || Ok(circuit::merge::merged(Circuit::new(ops, width)?)))?;
    Ok(words(py, out))
}

#[pyfunction]
fn commuted<'py>(py: Python<'py>, ops: Words, width: usize) -> PyResult<Array<'py>> {
    let ops = rows(&ops)?;
    let out = quick(py, || {
        Ok(circuit::merge::commuted(Circuit::new(ops, width)?))
    })?;
    Ok(words(py, out))
}

#[pyfunction]
fn owners<'py>(py: Python<'py>, ops: Words, width: usize) -> PyResult<Array<'py>> {
    let ops = rows(&ops)?;
    let out = quick(py, || Ok(circuit::fold::owners(Circuit::new(ops, width)?)))?;
    Ok(out.into_pyarray(py))
}

#[pyfunction]
fn fold<'py>(
    py: Python<'py>,
    ops: Words,
    width: usize,
    counts: Words,
    recipes: (Words, Words, Words),
    manner: &str,
) -> PyResult<(Array<'py>, f64)> {
    let (ops, counts) = (rows(&ops)?, counts.as_slice()?);
    let recipes = Recipes {
        of_row: recipes.0.as_slice()?,
        ops: rows(&recipes.1)?,
        bounds: recipes.2.as_slice()?,
    };
    let manner = match manner {
        "bare" => Manner::Bare,
        "escorted" => Manner::Escorted,
        "whole" => Manner::Whole,
        _ => return Err(PyValueError::new_err("unknown manner of folding")),
    };
    let (out, phase) = quick(py, || {
        circuit::fold::fold(Circuit::new(ops, width)?, counts, &recipes, manner)
    })?;
    Ok((words(py, out), phase))
}

/// `wires` has the fields of a [`Wire`] as columns. `device` is (latency, grid, shortest delay).
#[pyfunction]
#[pyo3(signature = (ops, durations, wires, coupled, sequence, twirling, gain, device, added=Vec::new()))]
#[allow(clippy::too_many_arguments)]
fn decouple<'py>(
    py: Python<'py>,
    ops: Words,
    durations: Words,
    wires: PyReadonlyArray2<i64>,
    coupled: PyReadonlyArray2<i64>,
    sequence: &str,
    twirling: bool,
    gain: f64,
    device: (i64, i64, i64),
    added: Vec<i64>,
) -> PyResult<Option<Array<'py>>> {
    let (ops, durations) = (rows(&ops)?, durations.as_slice()?);
    let wire = |&[x, sx, shortest, longest, in_step]: &[i64; 5]| Wire {
        x,
        sx,
        shortest,
        longest,
        in_step: in_step != 0,
    };
    let rules = Rules {
        wires: wires.as_slice()?.as_chunks().0.iter().map(wire).collect(),
        coupled: coupled.as_slice()?.as_chunks().0,
        sequence: match sequence {
            "auto" => Sequence::Staggered,
            "XX" => Sequence::Xx,
            "XPXM" => Sequence::XpXm,
            "XY4" => Sequence::Xy4,
            _ => return Err(PyValueError::new_err("unknown decoupling sequence")),
        },
        twirling,
        gain,
        added: &added,
        latency: device.0,
        grid: device.1,
        shortest_delay: device.2,
    };
    let out = quick(py, || {
        circuit::decouple::decouple(Circuit::new(ops, rules.wires.len())?, durations, &rules)
    })?;
    Ok(out.map(|ops| words(py, ops)))
}

/// Draws the twirls of one template.
#[pyclass(frozen, module = "quiesce._core.dressing")]
struct Twirls(twirl::Program);

#[pymethods]
impl Twirls {
    #[pyo3(signature = (base, seed, angles, flips, errors, rzz=None))]
    #[expect(clippy::too_many_arguments)]
    fn draw(
        &self,
        py: Python<'_>,
        base: PyReadonlyArray1<f64>,
        seed: u64,
        mut angles: PyReadwriteArray2<f64>,
        mut flips: PyReadwriteArray2<bool>,
        errors: PyReadonlyArray1<u8>,
        rzz: Option<PyReadonlyArray2<bool>>,
    ) -> PyResult<()> {
        let rzz = rzz.as_ref().map(|flags| flags.as_slice()).transpose()?;
        let base = twirl::Base {
            angles: base.as_slice()?,
            rzz: rzz.unwrap_or_default().as_chunks().0,
        };
        let errors = errors.as_slice()?;
        let (angles, flips) = (angles.as_slice_mut()?, flips.as_slice_mut()?);
        run(py, angles.len(), |stop| {
            self.0.draw(base, seed, angles, flips, errors, stop)
        })
    }
}

#[pyfunction]
fn template<'py>(
    py: Python<'py>,
    ops: Words,
    width: usize,
    twirling: bool,
) -> PyResult<(Array<'py>, Array<'py>, Twirls)> {
    let ops = rows(&ops)?;
    let made = quick(py, || {
        Ok(circuit::template::template(
            Circuit::new(ops, width)?,
            twirling,
        ))
    })?;
    Ok((
        words(py, made.ops),
        words(py, made.slots),
        Twirls(made.program),
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Twirls>()?;
    module.add_function(wrap_pyfunction!(commuted, module)?)?;
    module.add_function(wrap_pyfunction!(decouple, module)?)?;
    module.add_function(wrap_pyfunction!(fold, module)?)?;
    module.add_function(wrap_pyfunction!(merged, module)?)?;
    module.add_function(wrap_pyfunction!(owners, module)?)?;
    module.add_function(wrap_pyfunction!(template, module)?)?;
    module.add_function(wrap_pyfunction!(with_handles, module)?)
}
