//! The pulses that twirling needs.
//!
//! A twirl's Z is a change of an `rz` angle, but its X takes a *handle*: an `sx` whose neighbouring
//! angles change, or an `rx`. So twirling adds pulses only to a *gap*, a wire's run of one-qubit
//! gates, that has none.

use std::f64::consts::{FRAC_PI_2, PI};

use super::{Circuit, Op, kind, mark, wires_of};
use crate::control::{Result, ensure};

#[derive(Debug, Clone, Copy)]
pub struct Needs {
    pub has_sx: bool,
    pub twirling: bool,
    /// Give each twirled gate a pulse of its own on both sides, which can fold with it.
    pub enclose: bool,
}

pub fn is_twirled(op: &Op) -> bool {
    use kind::*;
    matches!(op.kind, CZ | CX | ECR | ISWAP | RZZ | RXX)
}

/// Whether this is an `rzz` whose angle may lie outside the range of devices, 0 to π/2.
///
/// The frame then makes up the difference, with or without twirling: an X on the gate's first wire
/// reverses it, and Z on both wires adds π.
pub fn is_out_of_range(op: &Op) -> bool {
    op.kind == kind::RZZ && (op.symbol != 0 || !(0.0..=FRAC_PI_2).contains(&op.angle))
}

pub fn is_pulse(op: &Op) -> bool {
    matches!(op.kind, kind::SX | kind::RX)
}

/// Whether a Pauli frame can be followed through a row that is not twirled.
pub fn passes_frame(op: &Op) -> bool {
    use kind::*;
    matches!(
        op.kind,
        RZ | RX | RY | SX | X | Y | Z | ID | DELAY | BARRIER
    )
}

/// A handle that does nothing.
pub fn identity(wire: usize, aim: u16, has_sx: bool, out: &mut Vec<Op>) {
    if has_sx {
        let (sx, turn) = (Op::new(kind::SX, wire, 0.0), Op::new(kind::RZ, wire, PI));
        out.extend([sx, turn, sx.marked(aim), turn]);
    } else {
        out.push(Op::new(kind::RX, wire, 0.0).marked(aim));
    }
}

#[derive(Clone, Copy, Default)]
struct Gap {
    handle: Option<usize>,
    pulses: usize,
    framed: bool,
}

#[derive(Clone, Copy, Default)]
struct Edit {
    aim: Option<u16>,
    split: bool,
}

/// The same unitary, with a marked handle wherever the frame must change.
///
/// `last` is the mark that ends each wire: none, `CLEAR` or `FLIP`.
pub fn with_handles(circuit: Circuit, needs: Needs, last: &[u16]) -> Result<Vec<Op>> {
    ensure(last.len() == circuit.width, "each wire needs a last mark")?;
    let ops = circuit.ops;
    let mut gaps = vec![Gap::default(); circuit.width];
    let mut edits = vec![Edit::default(); ops.len()];
    let mut added = Vec::new(); // (before which row, wire, mark)
    let mut close = |gap: Gap, wire: usize, aim: u16, at: usize| {
        let twirls = matches!(aim, mark::RANDOM | mark::PAIRED);
        let shared = needs.enclose && twirls && gap.framed && gap.pulses < 2;
        match gap.handle {
            Some(row) if !shared || needs.has_sx => {
                edits[row] = Edit {
                    aim: Some(aim),
                    split: shared,
                };
            }
            _ => {
                if shared && !needs.has_sx && gap.pulses == 0 {
                    added.push((at, wire, mark::NONE));
                }
                added.push((at, wire, aim));
            }
        }
    };
    let mut at = 0;
    for rows in circuit.instructions() {
        let op = &rows[0];
        if is_pulse(op) {
            let gap = &mut gaps[op.a as usize];
            (gap.pulses, gap.handle) = (gap.pulses + 1, Some(at));
        } else if op.kind == kind::X {
            gaps[op.a as usize].handle.get_or_insert(at); // it would become two pulses
        } else if !passes_frame(op) {
            let framed = needs.twirling && is_twirled(op);
            let aim = match (framed, op.kind) {
                (true, kind::RZZ) => mark::PAIRED,
                (true, _) => mark::RANDOM,
                (false, _) => mark::CLEAR,
            };
            for wire in wires_of(rows) {
                let framed = framed || (is_out_of_range(op) && wire == op.a as usize);
                if framed || gaps[wire].framed {
                    close(gaps[wire], wire, aim, at);
                }
                gaps[wire] = Gap {
                    framed,
                    ..Gap::default()
                };
            }
        }
        at += rows.len();
    }
    for (wire, (&gap, &aim)) in gaps.iter().zip(last).enumerate() {
        if aim == mark::FLIP || (gap.framed && (needs.enclose || aim != mark::NONE)) {
            close(gap, wire, aim, at);
        }
    }

    let mut out = Vec::with_capacity(ops.len() + 4 * added.len());
    let mut added = added.into_iter().peekable();
    for at in 0..=ops.len() {
        while let Some((_, wire, aim)) = added.next_if(|&(before, ..)| before == at) {
            identity(wire, aim, needs.has_sx, &mut out);
        }
        if let Some((op, &edit)) = ops.get(at).zip(edits.get(at)) {
            write(op, edit, needs.has_sx, &mut out);
        }
    }
    Ok(out)
}

fn write(op: &Op, edit: Edit, has_sx: bool, out: &mut Vec<Op>) {
    let Some(aim) = edit.aim else {
        return out.push(op.marked(mark::NONE));
    };
    let wire = op.a as usize;
    let (sx, turn) = (Op::new(kind::SX, wire, 0.0), |angle| {
        Op::new(kind::RZ, wire, angle)
    });
    match op.kind {
        kind::X if has_sx => out.extend([sx, sx.marked(aim)]),
        kind::X => out.push(Op::new(kind::RX, wire, PI).marked(aim)),
        kind::SX if edit.split => out.extend([
            turn(FRAC_PI_2),
            sx,
            turn(-FRAC_PI_2),
            sx.marked(aim),
            turn(FRAC_PI_2),
        ]),
        _ if edit.split => out.extend([
            op.marked(mark::NONE),
            Op::new(kind::RX, wire, 0.0).marked(aim),
        ]),
        _ => out.push(op.marked(aim)),
    }
}
