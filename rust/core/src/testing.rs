//! What the unit tests share: seeded random input, and a slow state vector to compare with.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4, PI};

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::circuit::{Op, kind};

pub struct Random(Xoshiro256PlusPlus);

/// One generator for each of `count` cases.
pub fn cases(count: u64) -> impl Iterator<Item = Random> {
    (0..count).map(|seed| Random(Xoshiro256PlusPlus::seed_from_u64(seed)))
}

impl Random {
    pub fn below(&mut self, end: usize) -> usize {
        (self.0.next_u64() % end as u64) as usize
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.0.next_u64() as f64 / u64::MAX as f64
    }

    pub fn letters(&mut self, count: usize) -> Vec<u8> {
        (0..count).map(|_| self.below(4) as u8).collect()
    }

    /// Two different numbers below `end`.
    pub fn pair(&mut self, end: usize) -> [usize; 2] {
        let first = self.below(end);
        [first, (first + 1 + self.below(end - 1)) % end]
    }

    /// Gates of these kinds. Half the angles are multiples of π/4.
    pub fn circuit(&mut self, kinds: &[u8], width: usize, size: usize) -> Vec<Op> {
        let draw = |_| {
            let (kind, wires) = (kinds[self.below(kinds.len())], self.pair(width));
            let angles = [self.between(-PI, PI), self.below(8) as f64 * FRAC_PI_4];
            gate(kind, wires, angles[self.below(2)])
        };
        (0..size).map(draw).collect()
    }
}

/// The second wire and the angle are used only if the kind takes them.
pub fn gate(kind: u8, [a, b]: [usize; 2], angle: f64) -> Op {
    use kind::*;
    let op = Op::new(kind, a, if kind <= RXX { angle } else { 0.0 });
    match kind {
        RZZ | RXX | CZ | CX | ECR | ISWAP => Op { b: b as i32, ..op },
        _ => op,
    }
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (a, b) in found.iter().zip(expected) {
        assert!((a - b).abs() <= tolerance, "{a} is not {b}");
    }
}

/// The letters of Pauli number `index`, whose lowest digit is the first wire's.
pub fn letters_of(index: usize, width: usize) -> Vec<u8> {
    let letter = |wire| (index >> (2 * wire) & 3) as u8;
    (0..width).map(letter).collect()
}

pub fn index_of(letters: &[u8]) -> usize {
    (letters.iter().rev()).fold(0, |index, &letter| 4 * index + usize::from(letter))
}

/// The real and imaginary part of each amplitude.
#[derive(Clone)]
pub struct State(Vec<[f64; 2]>);

impl State {
    pub fn basis(width: usize, index: usize) -> Self {
        let mut amplitudes = vec![[0.0; 2]; 1 << width];
        amplitudes[index] = [1.0, 0.0];
        Self(amplitudes)
    }

    pub fn after(&self, ops: &[Op]) -> Self {
        let mut state = self.clone();
        for op in ops {
            for (letters, angle) in rotations(op) {
                let pauli = op.wires().zip(letters);
                let turned = pauli.fold(state.clone(), |state, (wire, k)| state.flipped(wire, k));
                let (sin, cos) = (angle / 2.0).sin_cos();
                for (own, [re, im]) in state.0.iter_mut().zip(turned.0) {
                    *own = [cos * own[0] + sin * im, cos * own[1] - sin * re];
                }
            }
        }
        state
    }

    pub fn value(&self, term: &[u8]) -> f64 {
        self.overlap(&self.times(term))
    }

    fn times(&self, term: &[u8]) -> Self {
        (term.iter().enumerate()).fold(self.clone(), |state, (wire, &k)| state.flipped(wire, k))
    }

    fn flipped(&self, wire: usize, letter: u8) -> Self {
        let amplitude = |index: usize| {
            let sign = if index >> wire & 1 == 1 { -1.0 } else { 1.0 };
            let (own, other) = (self.0[index], self.0[index ^ 1 << wire]);
            match letter {
                0 => own,
                1 => other,
                2 => [sign * other[1], -sign * other[0]],
                _ => own.map(|part| sign * part),
            }
        };
        Self((0..self.0.len()).map(amplitude).collect())
    }

    /// The real part of ⟨self|other⟩.
    fn overlap(&self, other: &Self) -> f64 {
        let parts = self.0.as_flattened().iter().zip(other.0.as_flattened());
        parts.map(|(a, b)| a * b).sum()
    }
}

/// A gate, up to a phase, as rotations about Paulis on its wires.
fn rotations(op: &Op) -> Vec<([u8; 2], f64)> {
    let controlled = |k| {
        vec![
            ([3, 0], FRAC_PI_2),
            ([0, k], FRAC_PI_2),
            ([3, k], -FRAC_PI_2),
        ]
    };
    match op.kind {
        kind::RX => vec![([1, 0], op.angle)],
        kind::RY => vec![([2, 0], op.angle)],
        kind::RZ => vec![([3, 0], op.angle)],
        kind::RXX => vec![([1, 1], op.angle)],
        kind::RZZ => vec![([3, 3], op.angle)],
        kind::SX => vec![([1, 0], FRAC_PI_2)],
        kind::X => vec![([1, 0], PI)],
        kind::CZ => controlled(3),
        kind::CX => controlled(1),
        kind::ECR => vec![([3, 1], FRAC_PI_2), ([1, 0], PI)],
        kind::ISWAP => vec![([1, 1], -FRAC_PI_2), ([2, 2], -FRAC_PI_2)],
        other => panic!("the tests have no gate of kind {other}"),
    }
}

/// The Pauli transfer matrix, row by row: entry (P, Q) is Tr[U†PUQ] / 2ⁿ. It ignores the phase.
pub fn transfer(ops: &[Op], width: usize) -> Vec<f64> {
    let size = 1 << (2 * width);
    let mut matrix = vec![0.0; size * size];
    for start in (0..1 << width).map(|index| State::basis(width, index)) {
        let end = start.after(ops);
        let lefts: Vec<_> = (0..size)
            .map(|p| end.times(&letters_of(p, width)))
            .collect();
        for q in 0..size {
            let right = start.times(&letters_of(q, width)).after(ops);
            for (p, left) in lefts.iter().enumerate() {
                matrix[size * p + q] += left.overlap(&right) / f64::from(1 << width);
            }
        }
    }
    matrix
}

/// One gate's transfer matrix, on its own wires.
pub fn own_transfer(op: &Op) -> Vec<f64> {
    transfer(&[gate(op.kind, [0, 1], op.angle)], op.wires().count())
}

#[track_caller]
pub fn assert_same_unitary(first: &[Op], second: &[Op], width: usize) {
    assert_close(&transfer(first, width), &transfer(second, width), 1e-10);
}
