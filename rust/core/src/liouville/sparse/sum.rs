//! A sum of Pauli strings, in parts that cores can work on side by side.
//!
//! The parts depend on the strings alone, so the answer is the same on any number of threads.

use std::array::from_fn;
use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::patch::Patch;
use super::shard::{SCRAMBLE, Shard, Tally};
use crate::control::Stop;

const STRINGS_IN_A_PART: usize = 4096;
const MAX_PARTS: usize = 256;

thread_local! {
    static SHARD: RefCell<Shard> = RefCell::default();
}

#[derive(Clone, Copy)]
pub struct Weighted<const WORDS: usize> {
    words: [u64; WORDS],
    pub weight: f64,
}

impl<const WORDS: usize> Weighted<WORDS> {
    pub fn letter(&self, qubit: usize) -> u8 {
        (self.words[qubit / 32] >> (qubit % 32 * 2)) as u8 & 3
    }
}

/// Where the letters of a patch lie in a string.
struct Window<const WORDS: usize> {
    mask: [u64; WORDS],
    /// For each run of neighbouring qubits: its word, its bits there, and the turn that takes
    /// them to their place in the patch.
    runs: Vec<(usize, u64, u32)>,
}

impl<const WORDS: usize> Window<WORDS> {
    fn new(qubits: &[usize]) -> Self {
        let (mut mask, mut runs) = ([0; WORDS], Vec::with_capacity(qubits.len()));
        for (place, qubit) in qubits.iter().enumerate() {
            let (word, bits) = (qubit / 32, 3 << (qubit % 32 * 2));
            let turn = ((qubit - place) % 32 * 2) as u32;
            mask[word] |= bits;
            match runs.last_mut() {
                Some((w, run, t)) if (*w, *t) == (word, turn) => *run |= bits,
                _ => runs.push((word, bits, turn)),
            }
        }
        Self { mask, runs }
    }

    fn meets(&self, words: &[u64; WORDS]) -> bool {
        (0..WORDS).fold(0, |any, k| any | words[k] & self.mask[k]) != 0
    }

    fn outer(&self, words: &[u64; WORDS]) -> [u64; WORDS] {
        from_fn(|k| words[k] & !self.mask[k])
    }

    fn inner(&self, words: &[u64; WORDS]) -> u64 {
        (self.runs.iter()).fold(0, |key, &(word, bits, turn)| {
            key | (words[word] & bits).rotate_right(turn)
        })
    }

    fn fill(&self, outer: &mut [u64; WORDS], key: u64) {
        for &(word, bits, turn) in &self.runs {
            outer[word] |= key.rotate_left(turn) & bits;
        }
    }
}

fn hash(words: &[u64]) -> u64 {
    words.iter().fold(SCRAMBLE, |hash, word| {
        let product = u128::from(hash ^ word) * u128::from(SCRAMBLE);
        product as u64 ^ (product >> 64) as u64
    })
}

/// The strings that one part has given up to a patch, shard by shard.
#[derive(Default)]
struct Dealt<const WORDS: usize> {
    strings: Vec<Weighted<WORDS>>,
    /// Those of shard k lie between bounds k and k + 1.
    bounds: Vec<usize>,
    places: Vec<u32>,
    shards: Vec<u8>,
}

impl<const WORDS: usize> Dealt<WORDS> {
    fn take(&mut self, part: &mut Vec<Weighted<WORDS>>, window: &Window<WORDS>, shards: usize) {
        self.places.resize(part.len(), 0);
        let mut count = 0;
        for (place, string) in part.iter().enumerate() {
            self.places[count] = place as u32;
            count += usize::from(window.meets(&string.words));
        }
        self.bounds.clear();
        self.bounds.resize(shards + 1, 0);
        self.shards.clear();
        self.shards.extend(self.places[..count].iter().map(|&at| {
            let shard = hash(&window.outer(&part[at as usize].words)) as usize & (shards - 1);
            self.bounds[shard] += 1;
            shard as u8
        }));
        for shard in 0..shards {
            self.bounds[shard + 1] += self.bounds[shard];
        }
        if self.strings.len() < count {
            self.strings.resize(count, part[0]);
        }
        for (&place, &shard) in self.places.iter().zip(&self.shards).rev() {
            let bound = &mut self.bounds[usize::from(shard)];
            *bound -= 1;
            self.strings[*bound] = part.swap_remove(place as usize);
        }
    }

    fn of(&self, shard: usize) -> &[Weighted<WORDS>] {
        &self.strings[self.bounds[shard]..self.bounds[shard + 1]]
    }
}

pub struct Sum<const WORDS: usize> {
    parts: Vec<Vec<Weighted<WORDS>>>,
    dealt: Vec<Dealt<WORDS>>,
}

impl<const WORDS: usize> Sum<WORDS> {
    pub fn new(term: &[u8]) -> Self {
        let mut words = [0; WORDS];
        for (qubit, &letter) in term.iter().enumerate() {
            words[qubit / 32] |= u64::from(letter) << (qubit % 32 * 2);
        }
        Self {
            parts: vec![vec![Weighted { words, weight: 1.0 }]],
            dealt: vec![Dealt::default()],
        }
    }

    pub fn len(&self) -> usize {
        self.parts.iter().map(Vec::len).sum()
    }

    pub fn strings(&self) -> impl Iterator<Item = &Weighted<WORDS>> {
        self.parts.iter().flatten()
    }

    /// Carries the sum across a patch, or leaves it broken if it overflows or is stopped.
    pub fn cross(&mut self, patch: &Patch, cutoff: f64, most: usize, stop: &Stop) -> Tally {
        let (window, len) = (Window::new(&patch.qubits), self.len());
        let tally = Tally {
            work: 2 * len + 30,
            ..Tally::default()
        };
        if !self.strings().any(|string| window.meets(&string.words)) {
            return tally;
        }
        let shards = (len / STRINGS_IN_A_PART).next_power_of_two();
        let shards = shards.clamp(self.parts.len(), MAX_PARTS);
        self.parts.resize_with(shards, Vec::new);
        self.dealt.resize_with(shards, Dealt::default);
        (self.parts.par_iter_mut().zip(&mut self.dealt))
            .for_each(|(part, dealt)| dealt.take(part, &window, shards));

        let made = AtomicUsize::new(0);
        let cross_shard = |(number, part): (usize, &mut Vec<Weighted<WORDS>>)| {
            // A shard that a panic has left half done is not put back.
            let (mut shard, mut tally) = (SHARD.take(), Tally::default());
            let sources = self.dealt.iter().map(|dealt| dealt.of(number));
            let outers = load(&mut shard, sources, &window, &mut tally);
            pulp::Arch::new().dispatch(
                #[inline(always)]
                || {
                    for step in &patch.steps {
                        tally.overflowed |= shard.len > most || made.load(Relaxed) > most;
                        if tally.overflowed || stop.is_raised() {
                            return shard.len = 0;
                        }
                        shard.cross(step, cutoff, &mut tally);
                    }
                },
            );
            let before = part.len();
            for &(key, weight) in &shard.strings[..shard.len] {
                if weight.abs() < cutoff {
                    tally.dropped += weight.abs();
                    tally.dropped_squares += weight * weight;
                    continue;
                }
                tally.growth += weight * weight;
                let (words, place) = (outers[(key >> 32) as usize], part.len());
                part.push(Weighted { words, weight });
                window.fill(&mut part[place].words, key);
            }
            made.fetch_add(part.len() - before, Relaxed);
            if shard.strings.len() < 64 * STRINGS_IN_A_PART {
                SHARD.set(shard);
            }
            tally
        };
        let tallies = self.parts.par_iter_mut().enumerate().map(cross_shard);
        tallies.collect::<Vec<_>>().iter().fold(tally, Tally::plus)
    }
}

/// Fills a shard, and returns the outer letters that its numbers stand for.
fn load<'a, const WORDS: usize>(
    shard: &mut Shard,
    sources: impl Iterator<Item = &'a [Weighted<WORDS>]> + Clone,
    window: &Window<WORDS>,
    tally: &mut Tally,
) -> Vec<[u64; WORDS]> {
    shard.len = sources.clone().map(<[_]>::len).sum();
    shard.numbering.reset(shard.len);
    shard.strings.clear();
    tally.work += (16 + 3 * WORDS) * shard.len + 200;
    let mut outers = Vec::with_capacity(shard.len);
    for string in sources.flatten() {
        let (outer, next) = (window.outer(&string.words), outers.len());
        outers.push(outer);
        let same = |n: usize| (0..WORDS).fold(0, |any, k| any | outers[n][k] ^ outer[k]) == 0;
        let number = shard.numbering.number(hash(&outer), next, same);
        outers.truncate(next + usize::from(number == next));
        let key = (number as u64) << 32 | window.inner(&string.words);
        shard.strings.push((key, string.weight));
        tally.growth -= string.weight * string.weight;
    }
    outers
}
