//! Cutting a circuit, from its end, into runs of blocks on a few qubits.

use rayon::prelude::*;

use super::shard::Step;
use crate::liouville::blocks::{Block, Double};

/// The letters of this many qubits fill half a word.
const MAX_QUBITS: usize = 16;
const MAX_BLOCKS: usize = 48;

pub struct Patch {
    /// In ascending order.
    pub qubits: Vec<usize>,
    pub steps: Vec<Step>,
    /// Whether any qubit meets the start state here.
    pub measures: bool,
}

pub fn cut(width: usize, start: Option<&[[f64; 4]]>, blocks: &[Block]) -> Vec<Patch> {
    let mut waiting = vec![Vec::new(); width];
    for (number, block) in blocks.iter().enumerate() {
        waiting[block.low].push(number);
        waiting[block.high].push(number);
    }
    let firsts: Vec<_> = waiting.iter().map(|own| own.first().copied()).collect();
    let patch = |(mut qubits, members): (Vec<usize>, Vec<usize>)| {
        qubits.sort_unstable();
        let (mut steps, mut measures) = (Vec::with_capacity(members.len()), false);
        for number in members {
            let Block { low, high, matrix } = &blocks[number];
            let mut matrix = *matrix;
            for (qubit, stride) in [(*low, 1), (*high, 4)] {
                if let Some(start) = start.filter(|_| firsts[qubit] == Some(number)) {
                    measure(&mut matrix, stride, &start[qubit]);
                    measures = true;
                }
            }
            let place = |qubit| qubits.partition_point(|other| other < qubit);
            steps.push(Step::new(place(low), place(high), &matrix));
        }
        Patch {
            qubits,
            steps,
            measures,
        }
    };
    runs(blocks, waiting).into_par_iter().map(patch).collect()
}

/// Replaces each letter of one qubit, before the block, by its value in `state`.
fn measure(matrix: &mut Double, stride: usize, state: &[f64; 4]) {
    for row in matrix {
        for other in (0..4).map(|letter| letter * 4 / stride) {
            let take = |letter: usize| std::mem::take(&mut row[other + letter * stride]);
            row[other] = (0..4).map(take).zip(state).map(|(a, b)| a * b).sum();
        }
    }
}

/// The qubits and the blocks of each patch. `waiting` has each qubit's blocks in order.
fn runs(blocks: &[Block], mut waiting: Vec<Vec<usize>>) -> Vec<(Vec<usize>, Vec<usize>)> {
    // The letters outside a patch must tell the strings apart, or there is only one shard.
    let most_qubits = (waiting.len() / 2).clamp(2, MAX_QUBITS);
    let (mut depths, mut reached) = (vec![0; blocks.len()], vec![0; waiting.len()]);
    for (depth, block) in depths.iter_mut().zip(blocks).rev() {
        *depth = reached[block.low].max(reached[block.high]) + 1;
        (reached[block.low], reached[block.high]) = (*depth, *depth);
    }
    // Qubits are finished in their order, since the start state then takes their letters away.
    let mut needs: Vec<usize> = (0..waiting.len()).collect();
    for (depth, block) in depths.iter_mut().zip(blocks) {
        let need = needs[block.low].min(needs[block.high]);
        (needs[block.low], needs[block.high]) = (need, need);
        *depth += need * blocks.len();
    }
    let mut seeds: Vec<usize> = (0..blocks.len()).collect();
    seeds.sort_by_key(|&number| depths[number]);
    let (mut done, mut found) = (vec![false; blocks.len()], Vec::new());
    let mut seeds = seeds.into_iter().peekable();
    let (mut qubits, mut members) = (Vec::new(), Vec::new());
    loop {
        while seeds.next_if(|&number| done[number]).is_some() {}
        let Some(&seed) = seeds.peek() else { break };
        let ends = |number: usize| [blocks[number].low, blocks[number].high];
        let added = |number| ends(number).into_iter().filter(|q| !qubits.contains(q));
        // A block that could run now, and that `number` has to wait for.
        let ready = |mut number: usize| loop {
            match ends(number).map(|qubit| waiting[qubit][waiting[qubit].len() - 1]) {
                [low, high] if low == high => break number,
                [low, high] => number = low.max(high),
            }
        };
        let near = qubits.iter().filter_map(|&q: &usize| waiting[q].last());
        let next = (near.map(|&number| ready(number)))
            .filter(|&number| depths[number] / blocks.len() <= depths[seed] / blocks.len())
            .min_by_key(|&number| (added(number).count(), depths[number]))
            .unwrap_or(seed);
        let new: Vec<usize> = added(next).collect();
        if qubits.len() + new.len() > most_qubits || members.len() == MAX_BLOCKS {
            found.push((std::mem::take(&mut qubits), std::mem::take(&mut members)));
            continue;
        }
        qubits.extend(new);
        members.push(next);
        done[next] = true;
        for qubit in ends(next) {
            waiting[qubit].pop();
        }
    }
    found.push((qubits, members));
    found
}
