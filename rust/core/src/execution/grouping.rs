//! Sorting Pauli terms into groups that one measurement serves, by first fit in the order given.
//!
//! `terms` has `width` codes a row: 0 for the identity, and 1 to 3 for X, Y and Z.

use crate::control::{Result, Stop, ensure};

/// The X and Z bits of 64 qubits.
type Word = [u64; 2];

fn packed(terms: &[u8], width: usize) -> Result<(Vec<Word>, usize)> {
    ensure(width > 0, "terms need at least one qubit")?;
    let words = terms.chunks_exact(width).flat_map(|term| term.chunks(64));
    let pack = |letters: &[u8]| {
        letters.iter().rev().fold([0, 0], |[x, z]: Word, letter| {
            let (has_x, has_z) = (matches!(letter, 1 | 2), matches!(letter, 2 | 3));
            [x << 1 | u64::from(has_x), z << 1 | u64::from(has_z)]
        })
    };
    Ok((words.map(pack).collect(), width.div_ceil(64)))
}

/// A bit for each qubit on which the letters anticommute.
fn clashes(first: &Word, second: &Word) -> u64 {
    first[0] & second[1] ^ first[1] & second[0]
}

/// The group of each term, among terms that commute qubit by qubit.
pub fn group_qubit_wise(terms: &[u8], width: usize, stop: &Stop) -> Result<Vec<i64>> {
    let (words, size) = packed(terms, width)?;
    let (mut bases, mut groups) = (Vec::<Word>::new(), Vec::with_capacity(words.len() / size));
    for term in words.chunks_exact(size) {
        stop.check()?;
        let fits = |basis: &[Word]| basis.iter().zip(term).all(|(a, b)| clashes(a, b) == 0);
        let found = match size {
            1 => bases.iter().position(|basis| clashes(basis, &term[0]) == 0),
            _ => bases.chunks_exact(size).position(fits),
        };
        let group = found.unwrap_or(bases.len() / size);
        bases.resize(bases.len().max((group + 1) * size), [0, 0]);
        for (basis, word) in bases[group * size..].iter_mut().zip(term) {
            *basis = [basis[0] | word[0], basis[1] | word[1]];
        }
        groups.push(group as i64);
    }
    Ok(groups)
}

/// The group of each term, among terms that commute.
///
/// A group keeps only independent generators, so a test takes at most `width` products.
pub fn group_commuting(terms: &[u8], width: usize, stop: &Stop) -> Result<Vec<i64>> {
    let (words, size) = packed(terms, width)?;
    let (mut spans, mut groups) = (Vec::<Vec<Word>>::new(), Vec::new());
    for term in words.chunks_exact(size) {
        stop.check()?;
        let commutes = |other: &[Word]| {
            let bits = other
                .iter()
                .zip(term)
                .fold(0, |all, (a, b)| all ^ clashes(a, b));
            bits.count_ones() % 2 == 0
        };
        let found = spans
            .iter()
            .position(|span| span.chunks_exact(size).all(commutes));
        let group = found.unwrap_or(spans.len());
        spans.resize_with(spans.len().max(group + 1), Vec::new);
        extend_span(&mut spans[group], term);
        groups.push(group as i64);
    }
    Ok(groups)
}

/// Each generator's lowest bit is clear in all that come after it.
fn extend_span(span: &mut Vec<Word>, term: &[Word]) {
    let mut rest = term.to_vec();
    for generator in span.chunks_exact(term.len()).map(<[Word]>::as_flattened) {
        let rest = rest.as_flattened_mut();
        let lowest = generator.iter().position(|&bits| bits != 0).unwrap_or(0);
        if rest[lowest] & generator[lowest] & generator[lowest].wrapping_neg() != 0 {
            rest.iter_mut().zip(generator).for_each(|(a, b)| *a ^= b);
        }
    }
    if rest.iter().any(|word| *word != [0, 0]) {
        span.extend(rest);
    }
}
