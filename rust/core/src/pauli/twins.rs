//! Where a circuit must change, so that some Pauli terms cross it as single terms.

use rayon::prelude::*;

use super::clifford::{self, Step};
use crate::control::{Result, Stop};
use crate::execution::grouping::group_qubit_wise;

pub struct Twins {
    /// Each term at the start of the rounded circuit.
    pub origins: Vec<u8>,
    pub signs: Vec<f64>,
    /// The twin of each term. One product state suits all the origins of a twin.
    pub groups: Vec<i64>,
    /// For each twin and step, whether the real gate would turn one of its terms off its path.
    pub changed: Vec<bool>,
}

/// Earlier terms are served first. `changed` covers at most `limit` twins.
pub fn twins(
    steps: &[Step],
    terms: &[u8],
    width: usize,
    limit: usize,
    stop: &Stop,
) -> Result<Twins> {
    let (origins, signs) = clifford::origins(steps, terms, width, stop)?;
    let groups = group_qubit_wise(&origins, width, stop)?;
    let count = groups.iter().max().map_or(0, |&last| last as usize + 1);
    let mut changed = vec![false; count.min(limit) * steps.len()];
    (changed.par_chunks_mut(steps.len().max(1)).enumerate()).try_for_each(|(twin, changed)| {
        let members = terms.chunks(width).zip(&groups);
        for (term, _) in members.filter(|&(_, &group)| group == twin as i64) {
            stop.check()?;
            clifford::cross(steps, &mut term.to_vec(), |step| changed[step] = true);
        }
        Ok(())
    })?;
    Ok(Twins {
        origins,
        signs,
        groups,
        changed,
    })
}
