//! The numerical core of quiesce: plain Rust on slices, with no Python in it.

pub mod circuit;
pub mod control;
pub mod execution;
pub mod layouts;
pub mod liouville;
pub mod mitigation;
pub mod pauli;

#[cfg(test)]
mod testing;
