//! Pauli terms on their way through a circuit.
//!
//! A letter is 0 to 3 for I, X, Y and Z. On two wires, a Pauli's number is the first wire's letter
//! plus four times the second's.

pub mod clifford;
pub mod commutation;
pub mod cone;
pub mod diagonal;
pub mod exposure;
pub mod rounding;
pub mod sharing;
pub mod symmetries;
pub mod twins;

#[cfg(test)]
mod tests;

use crate::circuit::Circuit;
use crate::control::{Error, Result, ensure};

const X: u8 = 1;
const Y: u8 = 2;
const Z: u8 = 3;

/// Entries of a transfer matrix that differ by less count as equal.
const TOLERANCE: f64 = 1e-9;

/// The one or two wires of a gate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wires {
    pub first: usize,
    pub second: Option<usize>,
}

impl Wires {
    /// The number of Paulis on these wires.
    fn size(self) -> usize {
        if self.second.is_some() { 16 } else { 4 }
    }

    fn read(self, term: &[u8]) -> usize {
        usize::from(term[self.first] + 4 * self.second.map_or(0, |wire| term[wire]))
    }

    fn write(self, term: &mut [u8], pauli: usize) {
        term[self.first] = pauli as u8 & 3;
        if let Some(wire) = self.second {
            term[wire] = pauli as u8 >> 2;
        }
    }
}

/// A row of a circuit, with its Pauli transfer matrix.
#[derive(Debug, Clone, Copy)]
pub struct Gate<'a> {
    pub row: usize,
    pub wires: Wires,
    /// Row-major: row `p` is what Pauli `p` after the gate was before it.
    pub matrix: &'a [f64],
}

impl<'a> Gate<'a> {
    fn before(&self, pauli: usize) -> &'a [f64] {
        let size = self.wires.size();
        &self.matrix[size * pauli..][..size]
    }
}

/// The rows that have a matrix: row k's starts at `entries[offsets[k]]`, unless that is negative.
pub fn gates<'a>(circuit: Circuit, offsets: &[i64], entries: &'a [f64]) -> Result<Vec<Gate<'a>>> {
    ensure(
        offsets.len() == circuit.ops.len(),
        "each row needs an offset",
    )?;
    let read = |row: usize| {
        let mut wires = circuit.ops[row].wires();
        let (first, second) = (wires.next()?, wires.next());
        let wires = Wires { first, second };
        let matrix = entries.get(offsets[row] as usize..)?;
        let matrix = matrix.get(..wires.size().pow(2))?;
        Some(Gate { row, wires, matrix })
    };
    (0..offsets.len())
        .filter(|&row| offsets[row] >= 0)
        .map(|row| read(row).ok_or(()))
        .collect::<std::result::Result<_, _>>()
        .map_err(|()| Error::Invalid("a gate's matrix does not suit its wires".to_owned()))
}

fn anticommute(first: u8, second: u8) -> bool {
    first != 0 && second != 0 && first != second
}

fn check_terms(terms: &[u8], width: usize) -> Result<()> {
    ensure(
        width > 0 && terms.len().is_multiple_of(width) && terms.iter().all(|&letter| letter < 4),
        "terms must be rows of letters from 0 to 3, one for each wire",
    )
}

/// The place of the entry of greatest size.
fn largest(entries: impl Iterator<Item = f64>) -> usize {
    let sizes = entries.map(f64::abs).enumerate();
    sizes.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |a| a.0)
}
