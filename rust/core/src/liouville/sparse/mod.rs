//! Pauli propagation: terms carried backward through a circuit as sums of Pauli strings, of which
//! the lightest are dropped.
//!
//! The circuit is cut into *patches*, runs of blocks on a few qubits. Strings that differ outside a
//! patch cannot meet inside it. So they are dealt into shards by their outer letters, and each
//! shard crosses the whole patch on one core, within its cache.

mod patch;
mod shard;
mod sum;

use rayon::prelude::*;

use super::blocks::{Block, check_terms};
use crate::control::{Result, Stop, ensure};
use patch::Patch;
use sum::Sum;

/// What one term may cost before it is given up.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// In units of about a nanosecond of one core.
    pub work: f64,
    pub strings: usize,
}

/// What has become of one term.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// NaN if a limit was passed.
    pub value: f64,
    /// The sum of the sizes of the dropped weights, which bounds the error.
    pub dropped: f64,
    /// The sum of their squares.
    pub dropped_squares: f64,
    /// The share of the squared norm that truncation has spared, whatever noise has taken.
    pub spared: f64,
    pub work: f64,
    pub most_strings: usize,
    /// Without a start state, the strings, with a letter for each qubit. One may occur twice.
    pub letters: Vec<u8>,
    pub weights: Vec<f64>,
}

/// Carries each term to the start, dropping the weights below its own cutoff.
///
/// With a product state to `start` from, each qubit is measured on it as soon as it can be.
pub fn propagate(
    width: usize,
    start: Option<&[[f64; 4]]>,
    blocks: &[Block],
    terms: &[u8],
    cutoffs: &[f64],
    limits: Limits,
    stop: &Stop,
) -> Result<Vec<Outcome>> {
    check_terms(width, terms)?;
    ensure(
        start.is_none_or(|start| start.len() == width) && blocks.iter().all(|b| b.high < width),
        "a block or a term lies outside the state",
    )?;
    ensure(
        cutoffs.len() * width == terms.len() && cutoffs.iter().all(|&cutoff| cutoff > 0.0),
        "each term needs a positive cutoff",
    )?;
    ensure(width <= 1 << 16, "there are too many qubits")?;
    let carry = match width.div_ceil(32) {
        ..=2 => carry::<2>,
        3..=4 => carry::<4>,
        5..=6 => carry::<6>,
        7..=32 => carry::<32>,
        33..=256 => carry::<256>,
        _ => carry::<2048>,
    };
    let patches = patch::cut(width, start, blocks);
    (terms.par_chunks(width).zip(cutoffs).with_max_len(1))
        .map(|(term, &cutoff)| carry(start, &patches, term, cutoff, limits, stop))
        .collect()
}

fn carry<const WORDS: usize>(
    start: Option<&[[f64; 4]]>,
    patches: &[Patch],
    term: &[u8],
    cutoff: f64,
    limits: Limits,
    stop: &Stop,
) -> Result<Outcome> {
    let mut sum = Sum::<WORDS>::new(term);
    let mut outcome = Outcome {
        spared: 1.0,
        ..Outcome::default()
    };
    // The squared norm of the strings, and that which the start state has taken from them.
    let (mut norm, mut measured) = (1.0, 0.0);
    for patch in patches {
        let tally = sum.cross(patch, cutoff, limits.strings, stop);
        stop.check()?;
        outcome.work += tally.work as f64;
        outcome.most_strings = outcome.most_strings.max(sum.len());
        if tally.overflowed || outcome.work > limits.work || sum.len() > limits.strings {
            outcome.value = f64::NAN;
            return Ok(outcome);
        }
        norm = f64::max(norm + tally.growth, 0.0);
        if patch.measures {
            measured += f64::max(-tally.growth - tally.dropped_squares, 0.0);
        }
        if tally.dropped_squares > 0.0 {
            outcome.spared /= 1.0 + tally.dropped_squares / (norm + measured);
        }
        outcome.dropped += tally.dropped;
        outcome.dropped_squares += tally.dropped_squares;
    }
    for string in sum.strings() {
        let letters = (0..term.len()).map(|qubit| string.letter(qubit));
        if let Some(start) = start {
            let factors = letters.zip(start).map(|(l, state)| state[usize::from(l)]);
            outcome.value += string.weight * factors.product::<f64>();
        } else {
            outcome.letters.extend(letters);
            outcome.weights.push(string.weight);
        }
    }
    Ok(outcome)
}
