//! `quiesce._core`: NumPy arrays in and out of the core, one submodule for each area.

pub mod call;
mod circuit;
mod dressing;
mod execution;
mod grouping;
mod layouts;
mod liouville;
mod mitigation;
mod pauli;
mod qasm3;

use pyo3::prelude::*;

type Register = fn(&Bound<'_, PyModule>) -> PyResult<()>;

#[pymodule]
fn _core(core: &Bound<'_, PyModule>) -> PyResult<()> {
    let areas: [(&str, Register); _] = [
        ("circuit", circuit::register),
        ("dressing", dressing::register),
        ("execution", execution::register),
        ("grouping", grouping::register),
        ("layouts", layouts::register),
        ("liouville", liouville::register),
        ("mitigation", mitigation::register),
        ("pauli", pauli::register),
        ("qasm3", qasm3::register),
    ];
    let loaded = core.py().import("sys")?.getattr("modules")?;
    for (name, register) in areas {
        let path = format!("quiesce._core.{name}");
        let area = PyModule::new(core.py(), &path)?;
        register(&area)?;
        core.add(name, &area)?;
        loaded.set_item(path, area)?;
    }
    core.add("__version__", env!("CARGO_PKG_VERSION"))
}
