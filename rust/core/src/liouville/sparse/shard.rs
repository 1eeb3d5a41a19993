//! Strings on their way through one patch.
//!
//! Here a string is one word: its letters inside the patch, and above them a number that stands
//! for its other letters.

use std::array::from_fn;

use crate::liouville::blocks::Double;

/// Smaller entries of a block are what is left of zeros after its gates were multiplied.
const ROUND_OFF: f64 = 1e-15;
pub const SCRAMBLE: u64 = 0x9e37_79b9_7f4a_7c15;

/// A block, split into the families of Paulis that it mixes among themselves.
pub struct Step {
    shifts: [u32; 2],
    /// What turns each Pauli into its image or, if it mixes, into its family's first member.
    flips: [u64; 16],
    /// The factor on each Pauli that does not mix, and 1 for the others.
    factors: [f64; 16],
    mixes: [bool; 16],
    /// The images of the largest family, rounded up to 2, 4 or 16; or 0 if nothing mixes.
    size: usize,
    /// For each Pauli, the weights of its family's images.
    rows: Vec<f64>,
    /// For each family's first member, what turns it into each image.
    images: Vec<u32>,
}

impl Step {
    /// The block on the qubits at two places of its patch.
    pub fn new(low: usize, high: usize, matrix: &Double) -> Self {
        let shifts = [2 * low as u32, 2 * high as u32];
        let spread =
            |pauli: usize| ((pauli as u32 & 3) << shifts[0]) | (pauli as u32 >> 2) << shifts[1];
        let mut reach = matrix.map(|row| {
            (0..16).fold(0u16, |set, j| {
                set | u16::from(row[j].abs() > ROUND_OFF) << j
            })
        });
        // Most strings have no letter here, and looking among them for those that relaxation
        // makes would cost more than keeping both until they next mix.
        let first = usize::from(reach[0] == 1);
        let mut families: Vec<u16> = Vec::new();
        for &set in &reach[first..] {
            let met = families.extract_if(.., |other| *other & set != 0);
            let joined = met.fold(set, |all, other| all | other);
            families.push(joined);
        }
        for set in &mut reach[first..] {
            *set = (families.iter().copied().find(|family| family & *set != 0)).unwrap_or(0);
        }
        let family = |i: usize| (first..16).filter(move |&k| reach[k] & reach[i] != 0);
        let mixes = from_fn(|i| i >= first && (reach[i].count_ones() > 1 || family(i).count() > 1));
        let largest = (0..16).filter(|&i| mixes[i]).map(|i| reach[i].count_ones());
        let size = match largest.max() {
            None => 0,
            Some(..=2) => 2,
            Some(..=4) => 4,
            Some(_) => 16,
        };
        let (mut flips, mut factors) = ([0; 16], [1.0; 16]);
        let (mut rows, mut images) = (vec![0.0; 16 * size], vec![0; 16 * size]);
        for i in 0..16 {
            let mut columns = (0..16).filter(|j| reach[i] >> j & 1 != 0);
            if mixes[i] {
                flips[i] = spread(i ^ family(i).next().unwrap_or(i)).into();
                for (place, j) in (i * size..).zip(columns) {
                    (rows[place], images[place]) = (matrix[i][j], spread(i ^ j));
                }
            } else {
                let image = columns.next();
                flips[i] = spread(i ^ image.unwrap_or(i)).into();
                factors[i] = image.map_or(0.0, |j| matrix[i][j]);
            }
        }
        Self {
            shifts,
            flips,
            factors,
            mixes,
            size,
            rows,
            images,
        }
    }

    #[inline(always)]
    fn pauli(&self, key: u64) -> usize {
        (key >> self.shifts[0] & 3 | (key >> self.shifts[1] & 3) << 2) as usize
    }
}

/// What crossing a patch has cost and lost.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub work: usize,
    pub dropped: f64,
    pub dropped_squares: f64,
    /// Of the squared norm.
    pub growth: f64,
    pub overflowed: bool,
}

impl Tally {
    pub fn plus(self, other: &Self) -> Self {
        Self {
            work: self.work + other.work,
            dropped: self.dropped + other.dropped,
            dropped_squares: self.dropped_squares + other.dropped_squares,
            growth: self.growth + other.growth,
            overflowed: self.overflowed || other.overflowed,
        }
    }
}

/// Numbers things from zero in the order in which they first come.
#[derive(Default)]
pub struct Numbering(Vec<u32>);

impl Numbering {
    pub fn reset(&mut self, most: usize) {
        self.0.clear();
        self.0.resize((3 * most).next_power_of_two(), u32::MAX);
    }

    /// The number that `matches`, which `next` must do. Few branches here are hard to predict.
    #[inline(always)]
    pub fn number(&mut self, hash: u64, next: usize, matches: impl Fn(usize) -> bool) -> usize {
        let mut slot = ((u128::from(hash) * self.0.len() as u128) >> 64) as usize;
        loop {
            let number = next.min(self.0[slot] as usize);
            if matches(number) {
                self.0[slot] = number as u32;
                return number;
            }
            slot = (slot + 1) & (self.0.len() - 1);
        }
    }
}

/// The strings are the first `len` of `strings`. The rest is room to work in.
#[derive(Default)]
pub struct Shard {
    pub strings: Vec<(u64, f64)>,
    pub len: usize,
    pub numbering: Numbering,
    mixing: Vec<(u64, f64)>,
    families: Vec<u64>,
    sums: Vec<f64>,
}

fn make_room<T: Clone + Default>(room: &mut Vec<T>, len: usize) {
    if room.len() < len {
        room.resize(len + len / 4, T::default());
    }
}

impl Shard {
    #[inline(always)]
    pub fn cross(&mut self, step: &Step, cutoff: f64, tally: &mut Tally) {
        tally.work += self.len + 10;
        match step.size {
            0 => {
                for (key, weight) in &mut self.strings[..self.len] {
                    let pauli = step.pauli(*key);
                    *key ^= step.flips[pauli];
                    *weight *= step.factors[pauli];
                }
            }
            2 => self.mix::<2>(step, cutoff, tally),
            4 => self.mix::<4>(step, cutoff, tally),
            _ => self.mix::<16>(step, cutoff, tally),
        }
    }

    /// Takes the strings that do not mix across, sets the others aside, and counts those.
    #[inline(always)]
    fn set_aside(&mut self, step: &Step) -> usize {
        make_room(&mut self.mixing, self.len);
        let (strings, mixing) = (&mut self.strings[..self.len], &mut self.mixing[..]);
        let mut aside = 0;
        for place in 0..strings.len() {
            let (key, weight) = strings[place];
            let pauli = step.pauli(key);
            mixing[aside] = (key, weight);
            strings[place - aside] = (key ^ step.flips[pauli], weight * step.factors[pauli]);
            aside += usize::from(step.mixes[pauli]);
        }
        self.len -= aside;
        aside
    }

    #[inline(always)]
    fn mix<const SIZE: usize>(&mut self, step: &Step, cutoff: f64, tally: &mut Tally) {
        let aside = self.set_aside(step);
        if aside == 0 {
            return;
        }
        tally.work += aside * (8 + SIZE);
        self.numbering.reset(aside);
        make_room(&mut self.families, aside);
        make_room(&mut self.sums, aside * SIZE);
        let (families, sums) = (&mut self.families[..], self.sums.as_chunks_mut::<SIZE>().0);
        let rows = &step.rows.as_chunks::<SIZE>().0[..16];
        let mut count = 0;
        for &(key, weight) in &self.mixing[..aside] {
            let pauli = step.pauli(key);
            let family = key ^ step.flips[pauli];
            families[count] = family;
            let hash = (family ^ family >> 29).wrapping_mul(SCRAMBLE);
            let number = (self.numbering).number(hash, count, |n| families[n] == family);
            count += usize::from(number == count);
            sums[number] = from_fn(|k| sums[number][k] + weight * rows[pauli][k]);
        }

        let images = &step.images.as_chunks::<SIZE>().0[..16];
        let (mut dropped, mut squares, mut len) = ([0.0; SIZE], [0.0; SIZE], self.len);
        for (&family, sum) in families[..count].iter().zip(sums) {
            // This leaves the sums at zero for the next step.
            let sum = std::mem::replace(sum, [0.0; SIZE]);
            let lost = sum.map(|w| if w.abs() < cutoff { w.abs() } else { 0.0 });
            dropped = from_fn(|k| dropped[k] + lost[k]);
            squares = from_fn(|k| squares[k] + lost[k] * lost[k]);
            make_room(&mut self.strings, len + SIZE);
            let (room, images) = (
                &mut self.strings[len..][..SIZE],
                &images[step.pauli(family)],
            );
            let mut kept = 0;
            for k in 0..SIZE {
                room[kept % SIZE] = (family ^ u64::from(images[k]), sum[k]);
                kept += usize::from(sum[k].abs() >= cutoff);
            }
            len += kept;
        }
        self.len = len;
        tally.dropped += dropped.iter().sum::<f64>();
        tally.dropped_squares += squares.iter().sum::<f64>();
    }
}
