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
    /// Equal on both wires of an `rzz` when it runs, unless the first wire `reverses` the gate.
    BeforeRzz {
        bit: Option<usize>,
        reverses: Option<usize>,
    },
}

/// The angles of the slots before twirling, with those of `rzz` in the device's range.
#[derive(Clone, Copy)]
pub struct Base<'a> {
    pub angles: &'a [f64],
    /// For each distinct `rzz`: whether the circuit wants it reversed, and with π added.
    pub rzz: &'a [[bool; 2]],
}

impl Base<'_> {
    fn is_reversed(&self, gate: usize) -> bool {
        self.rzz.get(gate).is_some_and(|flags| flags[0])
    }

    fn is_odd(&self, gate: usize) -> bool {
        self.rzz.get(gate).is_some_and(|flags| flags[1])
    }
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
    /// Leaves Z on both wires if the gate that is sent lacks a half turn.
    Rzz {
        a: usize,
        b: usize,
        gate: usize,
    },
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
        base: Base,
        seed: u64,
        angles: &mut [f64],
        flips: &mut [bool],
        errors: &[u8],
        stop: &Stop,
    ) -> Result<()> {
        ensure(
            self.slots > 0
                && self.wires > 0
                && base.angles.len() >= self.slots
                && angles.len() * self.wires == flips.len() * base.angles.len(),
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
            .par_chunks_mut(2 * base.angles.len())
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
                    .chunks_mut(base.angles.len())
                    .zip(flips.chunks_mut(self.wires));
                for (row, (angles, flips)) in (2 * pair..).zip(rows) {
                    shared.truncate(self.wires);
                    shared.iter_mut().for_each(|flip| *flip = !*flip);
                    flips.copy_from_slice(&shared);
                    shared.resize_with(self.shared, || random.next());
                    angles.copy_from_slice(base.angles);
                    let errors = &errors[row * each..][..each];
                    self.twirl(base, angles, &shared, errors, &mut random);
                }
                Ok(())
            })
    }

    fn twirl(
        &self,
        base: Base,
        angles: &mut [f64],
        shared: &[bool],
        errors: &[u8],
        random: &mut Bits,
    ) {
        let mut sites = errors.chunks(self.wires).peekable();
        let (mut xs, mut zs) = (vec![false; self.wires], vec![false; self.wires]);
        let mut draw = |want, wire: usize, next_site: Option<&&[u8]>| match want {
            Want::Zero => false,
            Want::Random => random.next(),
            Want::Shared(bit) => shared[bit],
            Want::BeforeRzz { bit, reverses } => {
                // An X that is injected before the gate will change the frame once more.
                let injected = next_site.is_some_and(|letters| matches!(letters[wire], 1 | 2));
                let reversed = reverses.is_some_and(|gate| base.is_reversed(gate));
                bit.is_some_and(|bit| shared[bit]) ^ reversed ^ injected
            }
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
                    let wanted = draw(want, wire, sites.peek());
                    set(&mut xs[wire], wanted, &mut angles[slot]);
                }
                Step::SetZ { wire, slot, want } => {
                    set(&mut zs[wire], draw(want, wire, None), &mut angles[slot]);
                }
                Step::Steer { wire, slot, want } => {
                    let wanted = draw(want, wire, sites.peek());
                    set(&mut zs[wire], xs[wire] ^ wanted, &mut angles[slot]);
                }
                Step::Inject => {
                    for (wire, letter) in sites.next().unwrap_or_default().iter().enumerate() {
                        xs[wire] ^= matches!(letter, 1 | 2);
                        zs[wire] ^= matches!(letter, 2 | 3);
                    }
                }
                Step::Rzz { a, b, gate } => {
                    zs[a] ^= base.is_odd(gate);
                    zs[b] ^= base.is_odd(gate);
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
