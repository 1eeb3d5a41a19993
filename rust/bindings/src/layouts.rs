//! Layout search, scoring, selection and truncation.

use numpy::{
    IntoPyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quiesce_core::layouts::{self, Budget, Listing, Outcome, Qubit, Rows};

use crate::call::{interruptible, quick, run};

type Arrays<'py> = (Bound<'py, PyArray2<u16>>, Bound<'py, PyArray1<f64>>);
type Listed<'py> = ((Bound<'py, PyAny>, Bound<'py, PyArray1<f64>>), &'static str);

fn arrays(py: Python<'_>, rows: Rows, wires: usize) -> PyResult<Arrays<'_>> {
    let layouts = rows
        .layouts
        .into_pyarray(py)
        .reshape([rows.costs.len(), wires])?;
    Ok((layouts, rows.costs.into_pyarray(py)))
}

fn row_major<'a, T: numpy::Element>(array: &'a PyReadonlyArray2<T>) -> PyResult<&'a [T]> {
    if !array.is_c_contiguous() {
        return Err(PyValueError::new_err("the array must be C-contiguous"));
    }
    Ok(array.as_slice()?)
}

fn pairs(array: &PyReadonlyArray2<isize>) -> PyResult<Vec<[usize; 2]>> {
    if array.shape()[1] != 2 {
        return Err(PyValueError::new_err(
            "edges and arcs must have two columns",
        ));
    }
    Ok(row_major(array)?
        .chunks(2)
        .map(|pair| [pair[0] as usize, pair[1] as usize])
        .collect())
}

fn describe(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Complete => "complete",
        Outcome::OutOfBudget => "stopped",
        Outcome::TooMany => "too many",
    }
}

fn list<'py, Q: Qubit + numpy::Element>(
    py: Python<'py>,
    problem: &layouts::Problem,
    most: u32,
    work: Option<u64>,
    seconds: Option<f64>,
) -> PyResult<Listed<'py>> {
    let listing = interruptible(py, |stop| {
        Listing::<Q>::new(problem, most, &Budget::new(stop, work, seconds))
    })?;
    let outcome = describe(listing.outcome);
    // NumPy asks for huge pages, which makes the scattered writes much cheaper.
    let layouts = PyArray2::zeros(py, [listing.size, problem.wires()], false);
    let costs = PyArray1::zeros(py, listing.size, false);
    {
        let (mut layouts, mut costs) = (layouts.readwrite(), costs.readwrite());
        let (layouts, costs) = (layouts.as_slice_mut()?, costs.as_slice_mut()?);
        interruptible(py, |stop| listing.write(layouts, costs, stop))?;
    }
    Ok(((layouts.into_any(), costs), outcome))
}

#[pyclass(frozen, module = "quiesce._core.layouts")]
struct Problem(layouts::Problem);

#[pymethods]
impl Problem {
    #[new]
    fn new(
        py: Python<'_>,
        edges: PyReadonlyArray2<isize>,
        arcs: PyReadonlyArray2<isize>,
        wire_costs: PyReadonlyArray2<f64>,
        edge_costs: PyReadonlyArray2<f64>,
    ) -> PyResult<Self> {
        let (wires, qubits) = (wire_costs.shape()[0], wire_costs.shape()[1]);
        let (edges, arcs) = (pairs(&edges)?, pairs(&arcs)?);
        let (on_qubits, on_arcs) = (row_major(&wire_costs)?, row_major(&edge_costs)?);
        quick(py, || {
            layouts::Problem::new(wires, qubits, &edges, &arcs, on_qubits, on_arcs)
        })
        .map(Self)
    }

    #[pyo3(signature = (k, any, work, seconds, start = Vec::new()))]
    fn best<'py>(
        &self,
        py: Python<'py>,
        k: usize,
        any: bool,
        work: Option<u64>,
        seconds: Option<f64>,
        start: Vec<u16>,
    ) -> PyResult<(Arrays<'py>, bool, f64)> {
        // A unit of work is some twenty elementary steps.
        let steps = work.and_then(|work| usize::try_from(work).ok()?.checked_mul(20));
        let best = run(py, steps.unwrap_or(usize::MAX), |stop| {
            layouts::best(&self.0, k, any, &start, &Budget::new(stop, work, seconds))
        })?;
        Ok((
            arrays(py, best.rows, self.0.wires())?,
            best.complete,
            best.floor,
        ))
    }

    /// As `best` for a chain or a ring, by sweeps of the chip alone, so that tests can reach them.
    fn sweep<'py>(
        &self,
        py: Python<'py>,
        k: usize,
        work: Option<u64>,
    ) -> PyResult<(Arrays<'py>, bool, f64)> {
        let best = interruptible(py, |stop| {
            layouts::best_by_sweeps(&self.0, k, &Budget::new(stop, work, None))
        })?;
        Ok((
            arrays(py, best.rows, self.0.wires())?,
            best.complete,
            best.floor,
        ))
    }

    fn count(
        &self,
        py: Python<'_>,
        most: f64,
        work: Option<u64>,
        seconds: Option<f64>,
    ) -> PyResult<(Vec<u64>, &'static str)> {
        let count = interruptible(py, |stop| {
            layouts::count(&self.0, most, &Budget::new(stop, work, seconds))
        })?;
        Ok((count.factors, describe(count.outcome)))
    }

    /// With `bytes`, each qubit takes one byte.
    #[pyo3(signature = (most, work, seconds, bytes = false))]
    fn listing<'py>(
        &self,
        py: Python<'py>,
        most: u32,
        work: Option<u64>,
        seconds: Option<f64>,
        bytes: bool,
    ) -> PyResult<Listed<'py>> {
        let list = if bytes { list::<u8> } else { list::<u16> };
        list(py, &self.0, most, work, seconds)
    }

    fn sample<'py>(
        &self,
        py: Python<'py>,
        size: usize,
        seed: u64,
        work: Option<u64>,
        seconds: Option<f64>,
    ) -> PyResult<(Arrays<'py>, bool)> {
        let (rows, complete) = interruptible(py, |stop| {
            layouts::sample(&self.0, size, seed, &Budget::new(stop, work, seconds))
        })?;
        Ok((arrays(py, rows, self.0.wires())?, complete))
    }

    fn stream(&self, py: Python<'_>) -> PyResult<Stream> {
        let walk = quick(py, || Ok(layouts::Stream::new(&self.0)))?;
        Ok(Stream {
            walk,
            wires: self.0.wires(),
        })
    }
}

#[pyclass(frozen, module = "quiesce._core.layouts")]
struct Stream {
    walk: layouts::Stream,
    wires: usize,
}

#[pymethods]
impl Stream {
    fn take<'py>(&self, py: Python<'py>, size: usize, work: Option<u64>) -> PyResult<Arrays<'py>> {
        let rows = interruptible(py, |stop| {
            self.walk.take(size, &Budget::new(stop, work, None))
        })?;
        arrays(py, rows, self.wires)
    }
}

/// Up to `count` disjoint layouts, which start with those `taken`. `costs` are of wires and edges.
#[pyfunction]
fn pack(
    graphs: [PyReadonlyArray2<isize>; 2],
    costs: [PyReadonlyArray2<f64>; 2],
    border_costs: PyReadonlyArray1<f64>,
    taken: Vec<Vec<u16>>,
    count: usize,
    tight: bool,
    work: u64,
) -> PyResult<Vec<Vec<u16>>> {
    let (edges, arcs) = (&pairs(&graphs[0])?, &pairs(&graphs[1])?);
    let (wire_costs, edge_costs) = (row_major(&costs[0])?, row_major(&costs[1])?);
    let (qubits, py) = (costs[0].shape()[1], border_costs.py());
    let border_costs = border_costs.as_slice()?;
    interruptible(py, |stop| {
        let packing = layouts::Packing {
            qubits,
            edges,
            arcs,
            wire_costs,
            edge_costs,
            border_costs,
            work,
            stop,
        };
        if tight {
            packing.tightest(taken, count)
        } else {
            packing.cheapest(taken, count)
        }
    })
}

#[pyfunction]
fn select_exhaustive(
    py: Python<'_>,
    scores: PyReadonlyArray1<f64>,
    a: f64,
) -> PyResult<(usize, usize)> {
    let scores = scores.as_slice()?;
    quick(py, || layouts::select_exhaustive(scores, a))
}

#[pyfunction]
fn to_scores<'py>(
    py: Python<'py>,
    costs: PyReadonlyArray1<f64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (costs, scores) = (costs.as_slice()?, PyArray1::zeros(py, costs.len(), false));
    let mut written = scores.readwrite();
    let written = written.as_slice_mut()?;
    quick(py, || {
        layouts::to_scores(costs, written);
        Ok(())
    })?;
    Ok(scores)
}

#[derive(FromPyObject)]
enum AnyRows<'py> {
    Bytes(PyReadonlyArray2<'py, u8>),
    Words(PyReadonlyArray2<'py, u16>),
}

fn truncated<Q: Qubit + Ord + numpy::Element>(
    py: Python<'_>,
    layouts: &PyReadonlyArray2<Q>,
    eta: usize,
) -> PyResult<Vec<usize>> {
    let (rows, width) = (row_major(layouts)?, layouts.shape()[1]);
    interruptible(py, |stop| layouts::truncate(rows, width, eta, stop))
}

#[pyfunction]
fn truncate<'py>(
    py: Python<'py>,
    layouts: AnyRows<'py>,
    eta: usize,
) -> PyResult<Bound<'py, PyArray1<isize>>> {
    let kept = match &layouts {
        AnyRows::Bytes(rows) => truncated(py, rows, eta),
        AnyRows::Words(rows) => truncated(py, rows, eta),
    }?;
    Ok(PyArray1::from_iter(
        py,
        kept.into_iter().map(|row| row as isize),
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Problem>()?;
    module.add_class::<Stream>()?;
    module.add_function(wrap_pyfunction!(pack, module)?)?;
    module.add_function(wrap_pyfunction!(select_exhaustive, module)?)?;
    module.add_function(wrap_pyfunction!(to_scores, module)?)?;
    module.add_function(wrap_pyfunction!(truncate, module)?)
}
