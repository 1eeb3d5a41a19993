//! Finding the Pauli symmetries of a circuit, and following sums of terms back through it.

use std::array::from_fn;
use std::collections::BTreeMap;

use rayon::prelude::*;

use super::{Gate, TOLERANCE, check_terms, largest};
use crate::control::{Result, Stop, ensure};

/// An operator that grows to this many times its own terms, and as many more, is given up on.
const MAX_GROWTH: usize = 64;

type Sum = Vec<(Vec<u8>, f64)>;

/// Each operator's ideal value, and the row from which on it stays spread into more terms.
///
/// The value is NaN if it spread too far to follow, and the row -1 if it is conserved. Operator k
/// is the next `sizes[k]` terms. The one-qubit gates that open the circuit prepare its state.
pub fn follow(
    gates: &[Gate],
    terms: &[u8],
    weights: &[f64],
    sizes: &[usize],
    width: usize,
    stop: &Stop,
) -> Result<Vec<(f64, i64)>> {
    check_terms(terms, width)?;
    ensure(
        terms.len() / width == weights.len() && sizes.iter().sum::<usize>() == weights.len(),
        "each term needs a weight and an operator",
    )?;
    let (mut state, mut joined) = (vec![[1.0, 0.0, 0.0, 1.0]; width], vec![false; width]);
    let mut later = Vec::new();
    for gate in gates {
        let wire = gate.wires.first;
        if let Some(other) = gate.wires.second {
            (joined[wire], joined[other]) = (true, true);
        }
        if joined[wire] {
            later.push(gate);
        } else {
            state[wire] = from_fn(|p| (0..4).map(|q| gate.before(p)[q] * state[wire][q]).sum());
        }
    }
    let mut all = terms.chunks(width).map(Vec::from).zip(weights.to_vec());
    let sums: Vec<Sum> = (sizes.iter())
        .map(|&size| all.by_ref().take(size).collect())
        .collect();
    let judge = |mut sum: Sum| {
        let (size, mut fault) = (sum.len(), -1);
        for gate in later.iter().rev() {
            stop.check()?;
            cross(gate, &mut sum);
            if sum.len() <= size {
                fault = -1;
            } else if fault < 0 {
                fault = gate.row as i64;
            }
            if sum.len() > MAX_GROWTH * (size + 1) {
                return Ok((f64::NAN, fault));
            }
        }
        let value = |(term, weight): &(Vec<u8>, f64)| {
            let factors = term.iter().zip(&state).map(|(&p, s)| s[usize::from(p)]);
            weight * factors.product::<f64>()
        };
        Ok((sum.iter().map(value).sum(), fault))
    };
    sums.into_par_iter().map(judge).collect()
}

/// Equal terms are added up, and those that cancel are dropped.
fn cross(gate: &Gate, sum: &mut Sum) {
    let wires = gate.wires;
    let mut merged: BTreeMap<Vec<u8>, (f64, f64)> = BTreeMap::new();
    sum.retain_mut(|(term, weight)| {
        let pauli = wires.read(term);
        if pauli == 0 {
            return true;
        }
        let row = gate.before(pauli).iter().enumerate();
        for (image, &entry) in row.filter(|(_, entry)| entry.abs() >= TOLERANCE) {
            wires.write(term, image);
            if is_single(gate.before(pauli).iter().copied()) {
                *weight *= entry; // the matrix is orthogonal, so no other Pauli has this image
                return true;
            }
            let (total, size) = merged.entry(term.clone()).or_default();
            *total += *weight * entry;
            *size += (*weight * entry).abs();
        }
        false
    });
    merged.retain(|_, (total, size)| total.abs() > TOLERANCE * *size);
    sum.extend(merged.into_iter().map(|(term, (total, _))| (term, total)));
}

fn is_single(entries: impl Iterator<Item = f64>) -> bool {
    entries.filter(|entry| entry.abs() >= TOLERANCE).count() == 1
}

/// Generators, at the end, of the products of `terms` that stay single terms at every gate.
pub fn conserved(gates: &[Gate], terms: &[u8], width: usize, stop: &Stop) -> Result<Vec<u8>> {
    check_terms(terms, width)?;
    let mut terms: Vec<Vec<u8>> = terms.chunks(width).map(Vec::from).collect();
    for gate in gates {
        stop.check()?;
        let (wires, size) = (gate.wires, gate.wires.size());
        let after = |pauli: usize| gate.matrix[pauli..].iter().step_by(size).copied();
        // Those Paulis that the gate keeps single form a group. The others must be paired off.
        let kept: Vec<usize> = (0..size).filter(|&p| is_single(after(p))).collect();
        let coset = |term: &Vec<u8>| kept.iter().map(|p| p ^ wires.read(term)).min();
        let mut cosets: Vec<usize> = terms.iter().map(|t| coset(t).unwrap_or(0)).collect();
        while let Some(top) = cosets.iter().copied().max().filter(|&top| top > 0) {
            let place = cosets.iter().position(|&c| c == top).unwrap_or(0);
            let (pivot, _) = (terms.remove(place), cosets.remove(place));
            for (term, coset) in terms.iter_mut().zip(&mut cosets) {
                if *coset >> top.ilog2() > 0 {
                    term.iter_mut().zip(&pivot).for_each(|(a, b)| *a ^= b);
                    *coset ^= top;
                }
            }
        }
        for term in &mut terms {
            let pauli = wires.read(term);
            if pauli != 0 {
                wires.write(term, largest(after(pauli)));
            }
        }
    }
    Ok(terms.concat())
}
