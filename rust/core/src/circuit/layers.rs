//! Sorting a circuit into layers, each as late as it can be.

use super::{Circuit, Op, kind, wires_of};

/// Whether an instruction takes up a layer: all but one-qubit gates, delays and barriers do.
pub fn is_member(rows: &[Op]) -> bool {
    match rows[0].kind {
        kind::DELAY | kind::BARRIER => false,
        _ => !rows[0].is_gate() || wires_of(rows).nth(1).is_some(),
    }
}

/// The layer of each row, and the number of layers.
///
/// The members of a layer share no wire. Any other row has the layer of the next member on its
/// wire, or the number of layers if there is none. Repeating all members of one layer adds layers
/// and changes nothing else, which is why folded circuits keep their shape.
pub fn layers(circuit: Circuit) -> (Vec<u32>, u32) {
    // All counted from the end.
    let mut depths = vec![0_u32; circuit.ops.len()];
    let (mut floors, mut next) = (vec![0_u32; circuit.width], vec![0_u32; circuit.width]);
    // Classical bits are not tracked, so whatever may use them keeps its order.
    let mut classical = (0, kind::GATE);
    let mut total = 0;
    for step in circuit.steps().into_iter().rev() {
        let rows = &circuit.ops[step.clone()];
        let floor = wires_of(rows).map(|wire| floors[wire]).max().unwrap_or(0);
        if !is_member(rows) {
            for (op, depth) in rows.iter().zip(&mut depths[step]) {
                *depth = op.wires().next().map_or(0, |wire| next[wire]);
            }
            wires_of(rows).for_each(|wire| floors[wire] = floor);
            continue;
        }
        let (kind, mut depth) = (rows[0].kind, floor + 1);
        if matches!(kind, kind::MEASURE | kind::OPEN | kind::OTHER) {
            depth = depth.max(classical.0 + u32::from(classical.1 != kind));
            classical = (depth, kind);
        }
        wires_of(rows).for_each(|wire| (floors[wire], next[wire]) = (depth, depth));
        depths[step].fill(depth);
        total = total.max(depth);
    }
    depths.iter_mut().for_each(|depth| *depth = total - *depth);
    (depths, total)
}
