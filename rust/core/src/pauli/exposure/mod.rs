//! How much each gate's error can damp each Pauli term.
//!
//! A term walks backward through the circuit as one distribution over I, X, Y, Z for each wire.
//! A gate's exposure is the probability that the term is not the identity on its wires.

mod block;

use rayon::prelude::*;

use super::{Wires, check_terms};
use crate::control::{Result, Stop, ensure};
use block::Block;

/// How many blocks are fused at a time, which bounds the memory on deep circuits.
const BATCH: usize = 128;

/// A gate, and what its exposure counts towards.
#[derive(Debug, Clone, Copy)]
pub struct Gate<'a> {
    wires: Wires,
    matrix: &'a [f64],
    /// Whether `matrix` holds amplitudes, which interfere, rather than probabilities.
    coherent: bool,
    /// The column of the answer that this gate's exposure joins.
    site: Option<usize>,
    /// On one wire, the weight with which each letter counts.
    weights: [f64; 4],
}

/// `coherent`, `sites` and `weights` have an entry for each row. A negative site stands for none.
pub fn exposed<'a>(
    gates: &[super::Gate<'a>],
    coherent: &[bool],
    sites: &[i64],
    weights: &[[f64; 4]],
    count: usize,
) -> Result<Vec<Gate<'a>>> {
    let rows = gates.last().map_or(0, |gate| gate.row + 1);
    ensure(
        coherent.len().min(sites.len()).min(weights.len()) >= rows
            && sites.iter().all(|&site| site < count as i64),
        "a gate's site is missing or out of range",
    )?;
    let gates = gates.iter().map(|gate| Gate {
        wires: gate.wires,
        matrix: gate.matrix,
        coherent: coherent[gate.row],
        site: sites[gate.row].try_into().ok(),
        weights: weights[gate.row],
    });
    Ok(gates.collect())
}

/// The summed exposure of each term (a row of `width` letters) at each site, row-major.
pub fn exposures(
    gates: &[Gate],
    terms: &[u8],
    width: usize,
    sites: usize,
    stop: &Stop,
) -> Result<Vec<f64>> {
    check_terms(terms, width)?;
    if sites == 0 {
        return Ok(Vec::new());
    }
    // One spare wire, always the identity, partners the gates that belong to no pair.
    let mut states: Vec<[f64; 4]> = terms
        .chunks(width)
        .flat_map(|term| term.iter().chain(&[0]))
        .map(|&letter| std::array::from_fn(|k| f64::from(k == usize::from(letter))))
        .collect();
    let mut totals = vec![0.0; terms.len() / width * sites];
    for batch in runs(gates, width).chunks(BATCH) {
        let blocks = batch
            .iter()
            .map(|run| Block::fuse(run.wires, run.gates.iter().map(|&g| &gates[g]), stop))
            .collect::<Result<Vec<_>>>()?;
        states
            .par_chunks_mut(width + 1)
            .zip(totals.par_chunks_mut(sites))
            .with_min_len(16)
            .try_for_each(|(state, total)| {
                blocks.iter().for_each(|block| block.cross(state, total));
                stop.check()
            })?;
    }
    Ok(totals)
}

/// Consecutive gates on one pair of wires, last gate first.
struct Run {
    wires: [usize; 2],
    gates: Vec<usize>,
}

/// The circuit as runs, last run first. A one-qubit gate joins the pair that precedes it.
fn runs(gates: &[Gate], width: usize) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    let mut open = vec![None; width];
    let mut waiting = vec![Vec::new(); width];
    for (index, gate) in gates.iter().enumerate().rev() {
        let Some(partner) = gate.wires.second else {
            waiting[gate.wires.first].push(index);
            continue;
        };
        let wires = [gate.wires.first, partner];
        let shared = open[gate.wires.first].filter(|&run| open[partner] == Some(run));
        let run = shared.unwrap_or_else(|| {
            let gates = Vec::new();
            runs.push(Run { wires, gates });
            runs.len() - 1
        });
        for wire in wires {
            open[wire] = Some(run);
            runs[run].gates.append(&mut waiting[wire]);
        }
        runs[run].gates.push(index);
    }
    runs.extend(waiting.into_iter().enumerate().map(|(wire, gates)| Run {
        wires: [wire, width],
        gates,
    }));
    runs
}
