//! Single Pauli terms, walking backward through Clifford gates.

use rayon::prelude::*;

use super::{Gate, TOLERANCE, Wires, check_terms, largest};
use crate::control::{Result, Stop};

/// A Clifford gate that stands in for a real one.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub wires: Wires,
    /// What each Pauli after the gate was before it.
    pub images: [u8; 16],
    /// A bit for each Pauli whose sign changes.
    flips: u16,
    /// A bit for each Pauli with which the real gate does something else.
    strays: u16,
}

impl Step {
    pub fn new(wires: Wires, clifford: &[f64], real: &[f64]) -> Self {
        let (mut images, mut flips, mut strays) = ([0; 16], 0, 0);
        let rows = clifford.chunks(wires.size()).zip(real.chunks(wires.size()));
        for (pauli, (row, real)) in rows.enumerate() {
            let image = largest(row.iter().copied());
            let differs = row.iter().zip(real).any(|(a, b)| (a - b).abs() > TOLERANCE);
            images[pauli] = image as u8;
            flips |= u16::from(row[image] < 0.0) << pauli;
            strays |= u16::from(differs) << pauli;
        }
        Self {
            wires,
            images,
            flips,
            strays,
        }
    }
}

/// Takes `term` to the start, and returns its sign. `stray` is told each step that it strays at.
pub fn cross(steps: &[Step], term: &mut [u8], mut stray: impl FnMut(usize)) -> f64 {
    let mut flips = 0;
    for (place, step) in steps.iter().enumerate().rev() {
        let pauli = step.wires.read(term);
        if pauli != 0 {
            step.wires.write(term, step.images[pauli].into());
            flips ^= step.flips >> pauli;
            if step.strays >> pauli & 1 != 0 {
                stray(place);
            }
        }
    }
    if flips & 1 == 0 { 1.0 } else { -1.0 }
}

/// The Paulis at the start that become `terms` at the end, and their signs.
pub fn origins(
    steps: &[Step],
    terms: &[u8],
    width: usize,
    stop: &Stop,
) -> Result<(Vec<u8>, Vec<f64>)> {
    check_terms(terms, width)?;
    let mut origins = terms.to_vec();
    let signs = (origins.par_chunks_mut(width))
        .map(|term| stop.check().map(|()| cross(steps, term, |_| ())))
        .collect::<Result<_>>()?;
    Ok((origins, signs))
}

/// The steps of gates that are Clifford.
pub fn steps(gates: &[Gate]) -> Vec<Step> {
    let step = |gate: &Gate| Step::new(gate.wires, gate.matrix, gate.matrix);
    gates.iter().map(step).collect()
}
