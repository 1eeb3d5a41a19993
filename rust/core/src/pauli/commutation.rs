//! What commutes with what: the gates that a term needs, and those that may change places.
//!
//! A *block* is a run of two-qubit gates on one pair, with the one-qubit gates between them. Any
//! other gate is a block by itself. Blocks are judged whole, so `cx rz cx` counts as `rzz` does.
//!
//! A light cone walks backward with a set of letters on each wire, such that the term, carried back
//! to that point, is a sum of strings spelled from those sets. A block U is left out only if
//! U†PU = P for every Pauli P that its wires' sets spell, and then it changes no such sum.
//! Otherwise the sets become the letters of all those U†PU. So the claim holds at every step.

use rayon::prelude::*;

use super::{Gate, Wires};
use crate::circuit::{Circuit, wires_of};
use crate::control::{Result, Stop, ensure};

/// A lighter Pauli counts as absent. Each block can thus shift a value by about this much.
const ROUND_OFF: f64 = 1e-12;
/// A set of letters has bit k for letter k.
const IDENTITY: u8 = 1;
const AXES: u8 = 0b1110;

#[derive(Debug, Clone)]
struct Block {
    wires: Wires,
    /// Bit p is set if the block commutes with Pauli p.
    fixed: u16,
    /// The letters that Pauli p had before the block: the first wire's, then the second's.
    before: [u8; 16],
}

impl Block {
    fn of(gates: &[&Gate]) -> Self {
        let wires = gates[0].wires;
        let mut block = Self {
            wires,
            fixed: 0,
            before: [0; 16],
        };
        for pauli in 0..wires.size() {
            let mut sum = [0.0; 16];
            sum[pauli] = 1.0;
            let sum = (gates.iter().rev()).fold(sum, |sum, gate| through(gate, wires, &sum));
            let found = (0..16).filter(|&other| sum[other].abs() > ROUND_OFF);
            // U†PU has norm one, so if P is all that is left of it, it is P or −P.
            if found.clone().eq([pauli]) && sum[pauli] > 0.0 {
                block.fixed |= 1 << pauli;
            }
            block.before[pauli] = found.fold(0, |set, p| set | 1 << (p & 3) | 16 << (p >> 2));
        }
        block
    }

    fn does_nothing(&self) -> bool {
        self.fixed.count_ones() as usize == self.wires.size()
    }

    /// Each wire, with the letters on it alone that commute with the block.
    fn axes(&self) -> impl Iterator<Item = (usize, u8)> + Clone {
        let on =
            |stride: usize| (1..4).fold(0, |set, k| set | (self.fixed >> (k * stride) & 1) << k);
        let second = self.wires.second.map(|wire| (wire, on(4) as u8));
        [(self.wires.first, on(1) as u8)].into_iter().chain(second)
    }

    /// Takes the wires' sets of letters back through the block. False if it can be left out.
    fn pull_back(&self, sets: &mut [u8]) -> bool {
        let first = sets[self.wires.first];
        let second = self.wires.second.map_or(IDENTITY, |wire| sets[wire]);
        if first == IDENTITY && second == IDENTITY {
            return false;
        }
        let met = (0..16).filter(|p| first >> (p & 3) & second >> (p >> 2) & 1 == 1);
        if met.clone().all(|pauli| self.fixed >> pauli & 1 == 1) {
            return false;
        }
        let both = met.fold(0, |set, pauli| set | self.before[pauli]);
        sets[self.wires.first] = both & 15;
        if let Some(wire) = self.wires.second {
            sets[wire] = both >> 4;
        }
        true
    }
}

/// A sum of Paulis on `wires` after `gate`, as it was before it.
fn through(gate: &Gate, wires: Wires, sum: &[f64; 16]) -> [f64; 16] {
    let turned = gate.wires.first != wires.first;
    let order = |p: usize| if turned { p >> 2 | (p & 3) << 2 } else { p };
    let own = gate.wires.size() - 1;
    let mut earlier = [0.0; 16];
    for pauli in (0..16).filter(|&pauli| sum[pauli] != 0.0) {
        let seen = order(pauli);
        for (other, entry) in gate.before(seen & own).iter().enumerate() {
            earlier[order(seen & !own | other)] += sum[pauli] * entry;
        }
    }
    earlier
}

/// A circuit's blocks, in an order in which they can run.
#[derive(Debug)]
pub struct Blocks {
    blocks: Vec<Block>,
    /// For each row, or -1 if it has no matrix. Such a row ends the blocks on its wires.
    pub block_of: Vec<i64>,
}

impl Blocks {
    /// Echoes are meant, so nothing commutes with a block that does nothing, nor with two on one
    /// pair that only a barrier keeps apart.
    pub fn of(circuit: Circuit, gates: &[Gate], stop: &Stop) -> Result<Self> {
        let mut found = Self {
            blocks: Vec::new(),
            block_of: vec![-1; circuit.ops.len()],
        };
        let mut last: Vec<Option<usize>> = vec![None; circuit.width];
        for run in runs(circuit, gates).iter().filter(|run| !run.is_empty()) {
            stop.check()?;
            let mut block = Block::of(run);
            if block.does_nothing() {
                block.fixed = 1;
            }
            let first = last[block.wires.first];
            let second = block.wires.second.and_then(|wire| last[wire]);
            if let Some(earlier) = first.filter(|_| first == second) {
                (block.fixed, found.blocks[earlier].fixed) = (1, 1);
            }
            (block.axes()).for_each(|(wire, _)| last[wire] = Some(found.blocks.len()));
            found.push(block, run);
        }
        Ok(found)
    }

    fn push(&mut self, block: Block, gates: &[&Gate]) {
        for gate in gates {
            self.block_of[gate.row] = self.blocks.len() as i64;
        }
        self.blocks.push(block);
    }

    /// For each row of `sets`, whether it needs each block. A row has a set of letters for each
    /// wire, and stands for every term that can be spelled from them.
    pub fn cones(&self, sets: &[u8], width: usize, stop: &Stop) -> Result<Vec<bool>> {
        ensure(
            width > 0
                && sets.len().is_multiple_of(width)
                && sets.iter().all(|s| (1..16).contains(s)),
            "each wire needs a set of letters, from 1 to 15",
        )?;
        let mut needed = vec![false; sets.len() / width * self.blocks.len()];
        let rows = needed.par_chunks_mut(self.blocks.len().max(1));
        rows.zip(sets.par_chunks(width))
            .try_for_each(|(row, sets)| {
                let mut sets = sets.to_vec();
                for (needs, block) in row.iter_mut().zip(&self.blocks).rev() {
                    *needs = block.pull_back(&mut sets);
                }
                stop.check()
            })?;
        Ok(needed)
    }

    /// A stage for each row. Two-qubit blocks have odd stages, and commute with the others there.
    ///
    /// Sorting the rows by stage, stably, keeps the circuit's meaning.
    pub fn stages(&self, circuit: Circuit) -> Vec<i64> {
        // On each wire: the even stage at which its commuting run began, the one after its last
        // block, and the axes that all its blocks share.
        let mut runs = vec![(0, 0, AXES); circuit.width];
        let (mut of_block, mut stages) = (vec![None; self.blocks.len()], Vec::new());
        for rows in circuit.instructions() {
            let stage = if let Ok(number) = usize::try_from(self.block_of[stages.len()]) {
                *of_block[number].get_or_insert_with(|| place(&self.blocks[number], &mut runs))
            } else {
                let stage = wires_of(rows).map(|wire| runs[wire].1).max().unwrap_or(0);
                wires_of(rows).for_each(|wire| runs[wire] = (stage, stage, AXES));
                stage
            };
            stages.extend(rows.iter().map(|_| stage));
        }
        stages
    }
}

fn place(block: &Block, runs: &mut [(i64, i64, u8)]) -> i64 {
    let mut start = 0;
    for (wire, axes) in block.axes() {
        let (began, end, shared) = runs[wire];
        runs[wire] = match shared & axes {
            0 => (end, end, axes),
            shared => (began, end, shared),
        };
        start = start.max(runs[wire].0);
    }
    if block.wires.second.is_none() {
        return start;
    }
    (block.axes()).for_each(|(wire, _)| runs[wire].1 = runs[wire].1.max(start + 2));
    start + 1
}

/// The gates of each block, at the place of its first gate. Other places are empty.
fn runs<'a>(circuit: Circuit, gates: &'a [Gate<'a>]) -> Vec<Vec<&'a Gate<'a>>> {
    let mut runs = vec![Vec::new(); gates.len()];
    // On each wire: its last two-qubit block, and the one-qubit gates since.
    let mut open: Vec<(Option<usize>, Vec<usize>)> = vec![(None, Vec::new()); circuit.width];
    let mut next_row = 0;
    for (place, gate) in gates.iter().enumerate() {
        wires_of(&circuit.ops[next_row..gate.row]).for_each(|wire| open[wire].0 = None);
        next_row = gate.row + 1;
        runs[place].push(gate);
        let (first, Some(second)) = (gate.wires.first, gate.wires.second) else {
            open[gate.wires.first].1.push(place);
            continue;
        };
        let block = open[first].0.filter(|_| open[first].0 == open[second].0);
        if let Some(block) = block {
            for &joining in open[first].1.iter().chain(&open[second].1).chain([&place]) {
                runs[joining].clear();
                runs[block].push(&gates[joining]);
            }
        }
        for wire in [first, second] {
            open[wire] = (block.or(Some(place)), Vec::new());
        }
    }
    runs
}
