//! The one form of a circuit: an array of [`Op`]s, and the passes over it.
//!
//! `python/quiesce/circuits/layered.py` reads and writes it, and describes the fields.

pub mod decouple;
pub mod fold;
pub mod handles;
pub mod layers;
pub mod merge;
pub mod schedule;
pub mod template;

#[cfg(test)]
mod tests;

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::control::{Result, ensure};

/// What a row is. Python's `Kind` has the same numbers.
pub mod kind {
    pub const RZ: u8 = 0;
    pub const RX: u8 = 1;
    pub const RY: u8 = 2;
    pub const RZZ: u8 = 3;
    pub const RXX: u8 = 4;
    pub const SX: u8 = 5;
    pub const X: u8 = 6;
    pub const Y: u8 = 7;
    pub const Z: u8 = 8;
    pub const ID: u8 = 9;
    pub const CZ: u8 = 10;
    pub const CX: u8 = 11;
    pub const ECR: u8 = 12;
    pub const ISWAP: u8 = 13;
    /// Any other unitary.
    pub const GATE: u8 = 14;
    pub const DELAY: u8 = 15;
    pub const BARRIER: u8 = 16;
    pub const MEASURE: u8 = 17;
    pub const RESET: u8 = 18;
    /// Control flow: its first block follows.
    pub const OPEN: u8 = 19;
    /// Its next block follows.
    pub const ELSE: u8 = 20;
    pub const CLOSE: u8 = 21;
    /// A store, a loop's exit, or anything else that is not unitary.
    pub const OTHER: u8 = 22;
}

/// What dressing has made of a row. Python's `Mark` has the same numbers.
pub mod mark {
    pub const NONE: u16 = 0;
    /// After this pulse, the X bit of the wire's twirl frame is drawn anew.
    pub const RANDOM: u16 = 1;
    /// Likewise, but equal on both wires of the `rzz` that follows.
    pub const PAIRED: u16 = 2;
    /// After this pulse, it is zero.
    pub const CLEAR: u16 = 3;
    /// After this pulse, it is the wire's readout flip.
    pub const FLIP: u16 = 4;
    /// A delay that only spells out a wait which the circuit has anyway.
    pub const WAIT: u16 = 5;
    /// A one-qubit gate of our own, which may merge with those beside it.
    pub const ADDED: u16 = 6;
    /// A barrier at which Paulis may be injected.
    pub const SITE: u16 = 7;
    /// Likewise, and the Z bit of every wire's frame is drawn anew before it.
    pub const OPENING: u16 = 8;
}

#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Pod, Zeroable)]
pub struct Op {
    pub kind: u8,
    /// Nonzero if this row only adds a wire to the instruction before it.
    pub joined: u8,
    pub mark: u16,
    pub name: i32,
    pub a: i32,
    pub b: i32,
    pub symbol: i32,
    pub extra: i32,
    pub angle: f64,
}

impl Op {
    pub fn new(kind: u8, wire: usize, angle: f64) -> Self {
        Self {
            kind,
            name: kind.into(),
            a: wire as i32,
            b: -1,
            extra: -1,
            angle,
            ..Self::zeroed()
        }
    }

    pub fn marked(self, mark: u16) -> Self {
        Self { mark, ..self }
    }

    pub fn wires(&self) -> impl Iterator<Item = usize> + use<> {
        [self.a, self.b]
            .into_iter()
            .filter_map(|wire| usize::try_from(wire).ok())
    }

    pub fn is_gate(&self) -> bool {
        self.kind <= kind::GATE
    }

    pub fn is_pair(&self) -> bool {
        self.is_gate() && self.b >= 0
    }
}

/// Rows whose wires are known to be in range, and whose control flow is balanced.
#[derive(Debug, Clone, Copy)]
pub struct Circuit<'a> {
    pub ops: &'a [Op],
    pub width: usize,
}

impl<'a> Circuit<'a> {
    pub fn new(ops: &'a [Op], width: usize) -> Result<Self> {
        let mut depth = 0_i64;
        for op in ops {
            ensure(
                op.wires().all(|wire| wire < width) && (op.b < 0 || op.a != op.b),
                "an instruction's wires must be distinct and within the circuit",
            )?;
            ensure(
                op.a >= 0 || (op.b < 0 && op.kind >= kind::GATE && op.kind != kind::DELAY),
                "a gate has no wire",
            )?;
            depth += nesting(op);
            ensure(depth >= 0, "a block is closed that was never opened")?;
        }
        ensure(depth == 0, "a block is never closed")?;
        Ok(Self { ops, width })
    }

    /// The rows of each instruction. The opening and closing of a block are instructions too.
    pub fn instructions(&self) -> impl DoubleEndedIterator<Item = &'a [Op]> + use<'a> {
        self.ops.chunk_by(|_, next| next.joined != 0)
    }

    /// The rows of each outermost instruction, with all the blocks of control flow.
    pub fn steps(&self) -> Vec<Range<usize>> {
        let (mut steps, mut start, mut end, mut depth) = (Vec::new(), 0, 0, 0);
        for rows in self.instructions() {
            depth += nesting(&rows[0]);
            end += rows.len();
            if depth == 0 {
                steps.push(start..end);
                start = end;
            }
        }
        steps
    }
}

pub fn wires_of(rows: &[Op]) -> impl Iterator<Item = usize> {
    rows.iter().flat_map(Op::wires)
}

fn nesting(op: &Op) -> i64 {
    match (op.kind, op.joined) {
        (kind::OPEN, 0) => 1,
        (kind::CLOSE, 0) => -1,
        _ => 0,
    }
}
