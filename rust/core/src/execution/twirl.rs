//! Rows of angles that twirl a template circuit.
//!
//! The template's state differs from the ideal one by a Pauli *frame*. A program follows that
//! frame through the gates, and changes it by adding π to rotations that are there anyway.

use std::f64::consts::PI;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use crate::control::{Result, Stop, ensure};

/// The value that a frame bit is to take.
#[derive(Clone, Copy)]
pub(crate) enum Want {
    Zero,
    Random,
    /// A bit drawn once for the row. The first, one for each wire, are the readout flips.
    Shared(usize),
}

#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Negates a rotation about an axis, given by its X and Z bits, if the frame anticommutes.
    Rotate {
        wire: usize,
        slot: usize,
        x: bool,
        z: bool,
    },
    SetX {
        wire: usize,
        slot: usize,
        want: Want,
    },
    SetZ {
        wire: usize,
        slot: usize,
        want: Want,
    },
    /// Sets Z so that the `sx` that follows leaves X as wanted.
    Steer {
        wire: usize,
        slot: usize,
        want: Want,
    },
    /// Adds the next site's Paulis to the frame alone. Undoing the frame then applies them.
    Inject,
    Sx(usize),
    Cz(usize, usize),
    Cx(usize, usize),
    Ecr(usize, usize),
    Iswap(usize, usize),
}

pub struct Program {
    steps: Vec<Step>,
    wires: usize,
    slots: usize,
    shared: usize,
}

impl Program {
    pub(crate) fn new(steps: Vec<Step>, wires: usize, slots: usize, shared: usize) -> Self {
        Self {
            steps,
            wires,
            slots,
            shared,
        }
    }

    /// Fills `angles` with twirls of `base`, and `flips` with each row's readout flips.
    ///
    /// `errors` has a letter for each row, site and wire, or is empty.
    /// Rows come in pairs with opposite flips, which cancels readout asymmetry within the pair.
    pub fn draw(
        &self,
        base: &[f64],
        seed: u64,
        angles: &mut [f64],
        flips: &mut [bool],
        errors: &[u8],
        stop: &Stop,
    ) -> Result<()> {
        ensure(
            self.slots > 0
                && self.wires > 0
                && base.len() >= self.slots
                && angles.len() * self.wires == flips.len() * base.len(),
            "the arrays do not match the twirl program",
        )?;
        let sites = self
            .steps
            .iter()
            .filter(|s| matches!(s, Step::Inject))
            .count();
        let each = if errors.is_empty() {
            0
        } else {
            sites * self.wires
        };
        ensure(
            errors.len() == each * flips.len() / self.wires,
            "the errors do not match the twirl program",
        )?;
        let pairs = angles
            .par_chunks_mut(2 * base.len())
            .zip(flips.par_chunks_mut(2 * self.wires));
        let least = 1 + 20_000 / (self.steps.len() + self.slots);
        pairs
            .enumerate()
            .with_min_len(least)
            .try_for_each(|(pair, (angles, flips))| {
                stop.check()?;
                let mut random = Bits::new(seed, pair as u64);
                let mut shared: Vec<bool> = (0..self.wires).map(|_| random.next()).collect();
                let rows = angles
                    .chunks_mut(base.len())
                    .zip(flips.chunks_mut(self.wires));
                for (row, (angles, flips)) in (2 * pair..).zip(rows) {
                    shared.truncate(self.wires);
                    shared.iter_mut().for_each(|flip| *flip = !*flip);
                    flips.copy_from_slice(&shared);
                    shared.resize_with(self.shared, || random.next());
                    angles.copy_from_slice(base);
                    self.twirl(angles, &shared, &errors[row * each..][..each], &mut random);
                }
                Ok(())
            })
    }

    fn twirl(&self, angles: &mut [f64], shared: &[bool], errors: &[u8], random: &mut Bits) {
        let mut sites = errors.chunks(self.wires);
        let (mut xs, mut zs) = (vec![false; self.wires], vec![false; self.wires]);
        let mut draw = |want| match want {
            Want::Zero => false,
            Want::Random => random.next(),
            Want::Shared(bit) => shared[bit],
        };
        let set = |bit: &mut bool, value: bool, angle: &mut f64| {
            *angle += [0.0, PI][usize::from(*bit != value)];
            *bit = value;
        };
        for &step in &self.steps {
            match step {
                Step::Rotate { wire, slot, x, z } => {
                    angles[slot] *= [1.0, -1.0][usize::from((x & zs[wire]) ^ (z & xs[wire]))];
                }
                Step::SetX { wire, slot, want } => {
                    set(&mut xs[wire], draw(want), &mut angles[slot])
                }
                Step::SetZ { wire, slot, want } => {
                    set(&mut zs[wire], draw(want), &mut angles[slot])
                }
                Step::Steer { wire, slot, want } => {
                    set(&mut zs[wire], xs[wire] ^ draw(want), &mut angles[slot]);
                }
                Step::Inject => {
                    for (wire, letter) in sites.next().unwrap_or_default().iter().enumerate() {
                        xs[wire] ^= matches!(letter, 1 | 2);
                        zs[wire] ^= matches!(letter, 2 | 3);
                    }
                }
                Step::Sx(wire) => xs[wire] ^= zs[wire],
                Step::Cz(a, b) => {
                    zs[a] ^= xs[b];
                    zs[b] ^= xs[a];
                }
                Step::Cx(a, b) => {
                    xs[b] ^= xs[a];
                    zs[a] ^= zs[b];
                }
                Step::Ecr(a, b) => {
                    let anticommutes = xs[a] ^ zs[b];
                    zs[a] ^= anticommutes;
                    xs[b] ^= anticommutes;
                }
                Step::Iswap(a, b) => {
                    let odd = xs[a] ^ xs[b];
                    xs.swap(a, b);
                    (zs[a], zs[b]) = (zs[b] ^ odd, zs[a] ^ odd);
                }
            }
        }
    }
}

/// Random bits from a stream of their own, so that rows do not depend on the thread count.
struct Bits {
    generator: Xoshiro256PlusPlus,
    word: u64,
    left: u32,
}

impl Bits {
    fn new(seed: u64, stream: u64) -> Self {
        let origin = Xoshiro256PlusPlus::seed_from_u64(seed).next_u64();
        let generator = Xoshiro256PlusPlus::seed_from_u64(origin.wrapping_add(stream));
        Self {
            generator,
            word: 0,
            left: 0,
        }
    }

    fn next(&mut self) -> bool {
        if self.left == 0 {
            (self.word, self.left) = (self.generator.next_u64(), u64::BITS);
        }
        self.left -= 1;
        self.word >> self.left & 1 == 1
    }
}
