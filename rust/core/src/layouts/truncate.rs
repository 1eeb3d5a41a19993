//! Keeping only layouts that overlap little with those kept before them.
//!
//! Two sets of n qubits that share at least η differ in at most 2(n − η) qubits. Deal the chip's
//! qubits into one part more than that, and the two agree exactly on some part. So the sets kept
//! are filed under each of their parts, and a new one is compared only with those filed with it.

use std::collections::HashSet;

use rayon::prelude::*;

use super::hashing::{Quick, mix};
use crate::control::{Result, Stop, ensure};

/// The rows of a batch are checked in parallel against those kept before the batch.
const BATCH: usize = 1 << 12;
const TASK: usize = 1 << 8;
/// Sets are compared so many at once, in a vector register if the processor has one.
const LANES: usize = 4;
/// Up to so many sets, comparing with all takes less time than choosing among them.
const FEW: usize = 256;
/// A part with fewer qubits than this tells too little.
const MIN_PART: usize = 4;

/// The rows that share fewer than `eta` qubits with every row kept earlier.
pub fn truncate<Q>(layouts: &[Q], width: usize, eta: usize, stop: &Stop) -> Result<Vec<usize>>
where
    Q: Copy + Ord + Into<usize> + Sync,
{
    ensure(
        width > 0 && eta > 0 && layouts.len().is_multiple_of(width),
        "layouts have the wrong shape",
    )?;
    let highest = |chunk: &[Q]| chunk.iter().fold(chunk[0], |a, &b| a.max(b)).into();
    let qubits = layouts.par_chunks(1 << 16).map(highest).max().unwrap_or(0) + 1;
    let mut index = Index::new(qubits, width, eta, layouts.len() / width);
    // With η = n only repeats are dropped, and a plain table finds those sooner.
    let mut distinct = (eta == width && index.words <= 4).then(HashSet::<[u64; 4], Quick>::default);
    let mut kept = Vec::new();
    for (number, batch) in layouts.chunks(BATCH * width).enumerate() {
        stop.check()?;
        let sift = |rows| {
            fast(
                &index,
                #[inline(always)]
                |words| index.sift(rows, width, words),
            )
        };
        let sifted: Vec<_> = batch.par_chunks(TASK * width).map(sift).collect();
        for (task, survivors) in sifted.into_iter().enumerate() {
            let (rows, sets) = survivors?;
            for (row, set) in rows.into_iter().zip(sets.chunks(index.words)) {
                let is_new = match &mut distinct {
                    Some(seen) => seen.insert(std::array::from_fn(|at| *set.get(at).unwrap_or(&0))),
                    None => eta > width || index.admit(set, number),
                };
                if is_new {
                    kept.push(number * BATCH + task * TASK + row);
                }
            }
        }
    }
    Ok(kept)
}

/// Runs `work` with the processor's instructions for counting bits, and with the words in a set
/// known at compile time for the usual sizes of chip.
#[inline(always)]
fn fast<T>(index: &Index, work: impl Fn(usize) -> T) -> T {
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || match index.words {
            2 => work(2),
            3 => work(3),
            words => work(words),
        },
    )
}

/// Sets of qubits, in blocks that hold the same word of several side by side.
#[derive(Clone, Default)]
struct Shelf {
    blocks: Vec<[u64; LANES]>,
    size: u32,
    /// The last batch that added to it, and its size before that.
    batch: u32,
    settled: u32,
}

impl Shelf {
    fn push(&mut self, set: &[u64], batch: usize) {
        if self.batch != batch as u32 {
            (self.batch, self.settled) = (batch as u32, self.size);
        }
        let (block, lane) = (self.size as usize / LANES, self.size as usize % LANES);
        self.blocks.resize((block + 1) * set.len(), [0; LANES]);
        for (lanes, &word) in self.blocks[block * set.len()..].iter_mut().zip(set) {
            lanes[lane] = word;
        }
        self.size += 1;
    }

    /// Whether a set, from about the `first` on, shares `eta` qubits with `set`.
    #[inline(always)]
    fn has_close(&self, set: &[u64], eta: usize, first: u32) -> bool {
        let blocks = &self.blocks[first as usize / LANES * set.len()..];
        for block in blocks.rchunks_exact(set.len()) {
            let mut shared = [0; LANES];
            for (lanes, word) in block.iter().zip(set) {
                for (sum, other) in shared.iter_mut().zip(lanes) {
                    *sum += i64::from((word & other).count_ones());
                }
            }
            if shared
                .iter()
                .fold(false, |any, &sum| any | (sum >= eta as i64))
            {
                return true;
            }
        }
        false
    }
}

struct Index {
    words: usize,
    eta: usize,
    /// The qubits of each part. There are no parts if they would be too small.
    parts: Vec<u64>,
    /// By a hash of a part and of what a set holds of it. A collision only adds comparisons.
    shelves: Vec<Shelf>,
    all: Shelf,
}

impl Index {
    fn new(qubits: usize, width: usize, eta: usize, rows: usize) -> Self {
        let words = qubits.div_ceil(64);
        let count = 2 * width.saturating_sub(eta) + 1;
        let count = if count == 1 || (count * MIN_PART <= qubits && count < 64) {
            count
        } else {
            0
        };
        let mut parts = vec![0; count * words];
        // Scattered parts see most of a layout, and not just a corner of the chip.
        let mut shuffled: Vec<usize> = (0..qubits).collect();
        shuffled.sort_by_key(|&qubit| mix(mix(1, qubit as u64), 1));
        for (part, qubit) in (0..count).cycle().zip(shuffled) {
            parts[part * words + qubit / 64] |= 1 << (qubit % 64);
        }
        let part_size = qubits.div_ceil(count.max(1)).min(32);
        let shelves = ((4 * count) << part_size).min(rows / 8).max(1);
        Self {
            words,
            eta,
            parts,
            shelves: vec![Shelf::default(); shelves.next_power_of_two()],
            all: Shelf::default(),
        }
    }

    #[inline(always)]
    fn shelves_of(&self, set: &[u64]) -> impl Iterator<Item = usize> {
        let parts = self.parts.chunks_exact(set.len()).zip(1..);
        parts.map(move |(part, number)| {
            let held = part.iter().zip(set).map(|(part, word)| part & word);
            held.fold(mix(0, number), mix) as usize & (self.shelves.len() - 1)
        })
    }

    /// The rows, and their sets, that are close to no set in the index.
    #[inline(always)]
    fn sift<Q>(&self, rows: &[Q], width: usize, words: usize) -> Result<(Vec<usize>, Vec<u64>)>
    where
        Q: Copy + Into<usize>,
    {
        let (mut survivors, mut sets) = (Vec::new(), Vec::new());
        let (mut set, mut before) = (vec![0_u64; words], vec![0; words]);
        let mut near = Vec::new();
        for (row, layout) in rows.chunks_exact(width).enumerate() {
            std::mem::swap(&mut set, &mut before);
            let set = &mut set[..words];
            read(layout, set);
            let size: u32 = set.iter().map(|word| word.count_ones()).sum();
            ensure(size as usize == width, "a layout uses a qubit twice")?;
            // A layout is often followed by its reversal.
            let repeats = set.iter().zip(&before).all(|(a, b)| a == b);
            if self.eta > width || !(repeats || self.has_close(set, &mut near)) {
                survivors.push(row);
                sets.extend_from_slice(set);
            }
        }
        Ok((survivors, sets))
    }

    #[inline(always)]
    fn has_close(&self, set: &[u64], near: &mut Vec<u64>) -> bool {
        if self.parts.is_empty() || self.all.size as usize <= FEW {
            return self.all.has_close(set, self.eta, 0);
        }
        near.clear();
        for shelf in self.shelves_of(set) {
            let size = self.shelves[shelf].size;
            near.push(u64::from(size.wrapping_sub(1)) << 32 | shelf as u64);
        }
        // Most sets are close to one that is kept, and the smallest shelves show it soonest.
        let mut compared = 0;
        while let Some(&next) = near
            .iter()
            .min()
            .filter(|&&next| next >> 32 < u32::MAX.into())
        {
            let shelf = &self.shelves[next as u32 as usize];
            compared += shelf.size;
            if compared > self.all.size {
                return self.all.has_close(set, self.eta, 0);
            }
            if shelf.has_close(set, self.eta, 0) {
                return true;
            }
            for entry in near.iter_mut() {
                *entry = if *entry == next { u64::MAX } else { *entry };
            }
        }
        false
    }

    /// Adds a set, unless it is close to one that the same batch added.
    fn admit(&mut self, set: &[u64], batch: usize) -> bool {
        let mut places = [0; 64];
        let places = &mut places[..self.parts.len() / self.words];
        places
            .iter_mut()
            .zip(self.shelves_of(set))
            .for_each(|(place, shelf)| *place = shelf);
        let rivalled = fast(
            self,
            #[inline(always)]
            |words| {
                let shelves = places.iter().map(|&shelf| &self.shelves[shelf]);
                for shelf in shelves.chain(places.is_empty().then_some(&self.all)) {
                    if shelf.batch == batch as u32
                        && shelf.has_close(&set[..words], self.eta, shelf.settled)
                    {
                        return true;
                    }
                }
                false
            },
        );
        if !rivalled {
            places
                .iter()
                .for_each(|&shelf| self.shelves[shelf].push(set, batch));
            self.all.push(set, batch);
        }
        !rivalled
    }
}

#[inline(always)]
fn read<Q: Copy + Into<usize>>(layout: &[Q], set: &mut [u64]) {
    if set.len() > 4 {
        set.fill(0);
        for &qubit in layout {
            set[qubit.into() / 64] |= 1 << (qubit.into() % 64);
        }
        return;
    }
    // From a table, since a store to a word that the last qubit just changed would have to wait.
    static SINGLES: [[u64; 4]; 256] = {
        let (mut singles, mut qubit) = ([[0; 4]; 256], 0);
        while qubit < 256 {
            singles[qubit][qubit / 64] = 1 << (qubit % 64);
            qubit += 1;
        }
        singles
    };
    let add = |all: [u64; 4], &qubit: &Q| {
        let single = &SINGLES[qubit.into() % 256];
        std::array::from_fn(|word| all[word] | single[word])
    };
    set.copy_from_slice(&layout.iter().fold([0; 4], add)[..set.len()]);
}
