//! The gates that can affect some wires.

use crate::control::{Result, ensure};

/// The places of those `pairs` that lie in the past of the wires marked in `reached`.
///
/// A second wire of -1 stands for none.
pub fn light_cone(pairs: &[[i64; 2]], mut reached: Vec<bool>) -> Result<Vec<i64>> {
    let width = reached.len() as i64;
    ensure(
        (pairs.iter()).all(|[a, b]| (0..width).contains(a) && (-1..width).contains(b)),
        "a gate's wires must be within the circuit",
    )?;
    let mut kept = Vec::new();
    for (place, &[a, b]) in pairs.iter().enumerate().rev() {
        let (a, b) = (a as usize, if b < 0 { a } else { b } as usize);
        if reached[a] || reached[b] {
            (reached[a], reached[b]) = (true, true);
            kept.push(place as i64);
        }
    }
    kept.reverse();
    Ok(kept)
}
