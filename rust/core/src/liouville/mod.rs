//! Noisy evolution in the Pauli basis.
//!
//! A state is the list of its Pauli expectation values, and a channel is its real Pauli transfer
//! matrix. Letters are 0 = I, 1 = X, 2 = Y, 3 = Z, and the first qubit is the lowest digit.

pub mod blocks;
pub mod chain;
pub mod dense;
pub mod sparse;
pub mod timeline;

#[cfg(test)]
mod tests;
