//! A run of gates on one pair of wires, fused into one step of the walk.
//!
//! Inside a run the pair stays correlated and amplitudes interfere, so `cx rz cx` spreads a term
//! only as far as the `rzz` that it spells.

use std::array::from_fn;

use super::Gate;
use crate::control::{Result, Stop};

/// One number for each two-wire Pauli at the end of the run.
type Row = [f64; 16];
type Matrix = [Row; 16];

pub struct Block {
    wires: [usize; 2],
    /// For each wire and letter, its probability at the start of the run.
    marginals: [[Row; 4]; 2],
    /// For each site, the summed exposure of its gates.
    hits: Vec<(usize, Row)>,
}

impl Block {
    /// Fuses `gates`, which come last gate first.
    pub fn fuse<'a>(
        wires: [usize; 2],
        gates: impl Iterator<Item = &'a Gate<'a>>,
        stop: &Stop,
    ) -> Result<Self> {
        let mut transfer = Transfer::new();
        let mut hits: Vec<(usize, Row)> = Vec::new();
        for gate in gates {
            stop.check()?;
            let side = usize::from(gate.wires.first != wires[0]);
            if let Some(site) = gate.site {
                let hit = transfer.chance(|p| match gate.wires.second {
                    Some(_) => f64::from(p != 0),
                    None => gate.weights[letter(p, side)],
                });
                match hits.iter_mut().find(|(known, _)| *known == site) {
                    Some((_, total)) => add_scaled(total, 1.0, &hit),
                    None => hits.push((site, hit)),
                }
            }
            transfer.apply(gate, side);
        }
        let marginals =
            from_fn(|side| from_fn(|k| transfer.chance(|p| (letter(p, side) == k).into())));
        Ok(Self {
            wires,
            marginals,
            hits,
        })
    }

    /// Takes one term's `state` backward across the run, and adds its exposures to `total`.
    pub fn cross(&self, state: &mut [[f64; 4]], total: &mut [f64]) {
        let [first, second] = self.wires.map(|wire| state[wire]);
        let is_identity = |wire: [f64; 4]| wire[1..].iter().all(|&chance| chance == 0.0);
        // Only a measurement that feeds forward can wake a wire outside the light cone.
        let wakes = self.marginals.iter().any(|rows| rows[0][0] < 1.0 - 1e-9);
        if is_identity(first) && is_identity(second) && !wakes {
            return;
        }
        let joint: Row = from_fn(|p| first[letter(p, 0)] * second[letter(p, 1)]);
        for (site, hit) in &self.hits {
            total[*site] += dot(hit, &joint);
        }
        for (&wire, rows) in self.wires.iter().zip(&self.marginals) {
            let chances: [f64; 4] = from_fn(|k| dot(&rows[k], &joint));
            // Unchecked, a rounding error in the norm would double with every layer.
            let norm: f64 = chances.iter().sum();
            state[wire] = chances.map(|chance| chance / norm);
        }
    }
}

/// Probabilities up to the last incoherent gate, then the amplitudes since.
struct Transfer {
    settled: Option<Matrix>,
    amplitudes: Matrix,
}

impl Transfer {
    fn new() -> Self {
        Self {
            settled: None,
            amplitudes: from_fn(|p| from_fn(|q| f64::from(p == q))),
        }
    }

    /// The mean of `weight` over what the Pauli is now.
    fn chance(&self, weight: impl Fn(usize) -> f64) -> Row {
        let mut since = [0.0; 16];
        for p in (0..16).filter(|&p| weight(p) != 0.0) {
            add_scaled(&mut since, weight(p), &self.amplitudes[p].map(|a| a * a));
        }
        let Some(settled) = &self.settled else {
            return since;
        };
        let mut total = [0.0; 16];
        for (&weight, row) in since.iter().zip(settled) {
            add_scaled(&mut total, weight, row);
        }
        total
    }

    fn apply(&mut self, gate: &Gate, side: usize) {
        if gate.coherent {
            self.amplitudes = multiply(gate, side, &self.amplitudes);
        } else {
            let chances = from_fn(|pauli| self.chance(|p| (p == pauli).into()));
            *self = Self::new();
            self.settled = Some(multiply(gate, side, &chances));
        }
    }
}

/// The gate's transposed matrix times `right`, with the gate's first wire on `side` of the pair.
fn multiply(gate: &Gate, side: usize, right: &Matrix) -> Matrix {
    let in_gate_order = |p| letter(p, side) + 4 * letter(p, 1 - side);
    from_fn(|p| {
        let mut row = [0.0; 16];
        if gate.wires.second.is_some() {
            for (q, other) in right.iter().enumerate() {
                let entry = gate.matrix[16 * in_gate_order(q) + in_gate_order(p)];
                add_scaled(&mut row, entry, other);
            }
        } else {
            let rest = p & !(3 << (2 * side));
            for k in 0..4 {
                let entry = gate.matrix[4 * k + letter(p, side)];
                add_scaled(&mut row, entry, &right[rest | (k << (2 * side))]);
            }
        }
        row
    })
}

fn letter(pauli: usize, side: usize) -> usize {
    (pauli >> (2 * side)) & 3
}

fn add_scaled(total: &mut Row, scale: f64, row: &Row) {
    if scale != 0.0 {
        total.iter_mut().zip(row).for_each(|(t, r)| *t += scale * r);
    }
}

fn dot(left: &Row, right: &Row) -> f64 {
    // Four running sums, so that the additions need not wait for each other.
    let lanes: [f64; 4] = from_fn(|k| (0..4).map(|j| left[4 * j + k] * right[4 * j + k]).sum());
    lanes.iter().sum()
}
