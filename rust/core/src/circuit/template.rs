//! One circuit for all twirls: its varying angles become *slots*, which a program fills.

use std::f64::consts::PI;

use super::handles::{is_twirled, passes_frame};
use super::{Circuit, Op, kind, mark, wires_of};
use crate::execution::twirl::{Program, Step, Want};

pub struct Template {
    /// Slot `k` is the symbol `k + 1`.
    pub ops: Vec<Op>,
    /// The row that each slot stands for, with its angle before twirling.
    pub slots: Vec<Op>,
    pub program: Program,
}

/// The template of a circuit that has its handles. An `rz` that ends a wire is dropped.
pub fn template(circuit: Circuit, twirling: bool) -> Template {
    let width = circuit.width;
    let mut builder = Builder {
        ops: Vec::with_capacity(circuit.ops.len()),
        slots: Vec::new(),
        steps: Vec::new(),
        held: (0..width).map(|w| Op::new(kind::RZ, w, 0.0)).collect(),
        framed: vec![false; width],
        opened: vec![false; width],
    };
    // The first shared bits are the readout flips. The handles before one rzz share another.
    let (mut shared, mut next, mut bits) = (width, vec![0; width], Vec::new());
    for op in circuit.ops.iter().rev() {
        if op.kind == kind::RZZ && twirling {
            op.wires().for_each(|wire| next[wire] = shared);
            shared += 1;
        } else if op.mark == mark::PAIRED {
            bits.extend(op.wires().next().map(|wire| next[wire]));
        }
    }
    for rows in circuit.instructions() {
        let op = rows[0];
        let want = match op.mark {
            _ if !matches!(op.kind, kind::SX | kind::RX) => None,
            mark::RANDOM => Some(Want::Random),
            mark::PAIRED => bits.pop().map(Want::Shared),
            mark::CLEAR => Some(Want::Zero),
            mark::FLIP => Some(Want::Shared(op.a as usize)),
            _ => None,
        };
        if twirling && is_twirled(&op) {
            // Only Paulis that commute with a rotation keep its angle legal.
            let want = match op.kind {
                kind::RXX => Want::Shared(shared),
                _ => Want::Random,
            };
            shared += usize::from(op.kind == kind::RXX);
            builder.twirled(op, want);
        } else if matches!(op.mark, mark::SITE | mark::OPENING) {
            builder.site(rows);
        } else if op.kind == kind::RZ {
            builder.hold(op);
        } else if passes_frame(&op) {
            builder.passing(rows, want);
        } else {
            wires_of(rows).for_each(|wire| builder.clear(wire));
            builder.copy(rows);
        }
    }
    if builder.slots.is_empty() && width > 0 {
        // Samplers repeat a circuit only for rows of parameters. On |0⟩ this does nothing.
        builder.slot(Op::new(kind::RZ, 0, 0.0));
        builder.ops.rotate_right(1);
    }
    Template {
        program: Program::new(builder.steps, width, builder.slots.len(), shared),
        ops: builder.ops,
        slots: builder.slots,
    }
}

struct Builder {
    ops: Vec<Op>,
    slots: Vec<Op>,
    steps: Vec<Step>,
    /// Each wire's `rz`, held back to share a slot with a twirl.
    held: Vec<Op>,
    /// Whether each wire's frame may be other than the identity.
    framed: Vec<bool>,
    /// Whether a barrier has just drawn its Z bit.
    opened: Vec<bool>,
}

impl Builder {
    fn twirled(&mut self, op: Op, want: Want) {
        for wire in op.wires() {
            if !self.opened[wire] {
                self.set_z(wire, want);
            }
        }
        let (a, b) = (op.a as usize, op.b as usize);
        self.steps.extend(match op.kind {
            kind::CZ => Some(Step::Cz(a, b)),
            kind::CX => Some(Step::Cx(a, b)),
            kind::ECR => Some(Step::Ecr(a, b)),
            kind::ISWAP => Some(Step::Iswap(a, b)),
            _ => None,
        });
        self.copy(&[op]);
    }

    fn set_z(&mut self, wire: usize, want: Want) {
        let slot = self.held_slot(wire);
        self.steps.push(Step::SetZ { wire, slot, want });
        self.framed[wire] = true;
    }

    fn site(&mut self, rows: &[Op]) {
        let opens = rows[0].mark == mark::OPENING;
        for wire in wires_of(rows) {
            match opens {
                true => self.set_z(wire, Want::Random),
                false => self.flush(wire),
            }
            (self.framed[wire], self.opened[wire]) = (true, opens);
        }
        self.steps.push(Step::Inject);
        self.copy(rows);
    }

    fn passing(&mut self, rows: &[Op], want: Option<Want>) {
        let (op, wire) = (rows[0], rows[0].a as usize);
        if let (kind::SX, Some(want)) = (op.kind, want) {
            let slot = self.held_slot(wire);
            self.steps.push(Step::Steer { wire, slot, want });
        } else if op.kind != kind::DELAY {
            wires_of(rows).for_each(|wire| self.flush(wire));
        }
        if want.is_some() {
            self.framed[wire] = true;
        }
        match op.kind {
            kind::RX | kind::RY if self.framed[wire] => {
                let slot = self.rotate(op);
                self.steps
                    .extend(want.map(|want| Step::SetX { wire, slot, want }));
            }
            kind::SX => {
                self.steps.push(Step::Sx(wire));
                self.ops.push(op);
            }
            _ => self.copy(rows),
        }
    }

    fn hold(&mut self, op: Op) {
        let wire = op.a as usize;
        if op.symbol != 0 && self.held[wire].symbol != 0 {
            self.flush(wire);
        }
        self.held[wire].angle += op.angle;
        self.held[wire].symbol += op.symbol;
    }

    fn release(&mut self, wire: usize) -> Op {
        std::mem::replace(&mut self.held[wire], Op::new(kind::RZ, wire, 0.0))
    }

    fn held_slot(&mut self, wire: usize) -> usize {
        let op = self.release(wire);
        self.rotate(op)
    }

    fn flush(&mut self, wire: usize) {
        let op = self.release(wire);
        let half_turns = op.angle / PI;
        let signless = op.symbol == 0 && (half_turns - half_turns.round()).abs() < 1e-12;
        if self.framed[wire] && !signless {
            self.rotate(op);
        } else if !signless || half_turns.round() % 2.0 != 0.0 {
            self.copy(&[op]);
        }
    }

    /// Removes what is left of a frame whose X bit is zero.
    fn clear(&mut self, wire: usize) {
        if std::mem::take(&mut self.framed[wire]) {
            let (slot, want) = (self.held_slot(wire), Want::Zero);
            self.steps.push(Step::SetZ { wire, slot, want });
        } else {
            self.flush(wire);
        }
    }

    /// Writes a rotation whose sign follows the frame.
    fn rotate(&mut self, op: Op) -> usize {
        let slot = self.slot(op);
        self.steps.push(Step::Rotate {
            wire: op.a as usize,
            slot,
            x: op.kind != kind::RZ,
            z: op.kind != kind::RX,
        });
        slot
    }

    fn copy(&mut self, rows: &[Op]) {
        if rows[0].symbol == 0 {
            self.ops.extend_from_slice(rows);
        } else {
            self.slot(rows[0]);
        }
    }

    fn slot(&mut self, op: Op) -> usize {
        self.slots.push(op);
        self.ops.push(Op {
            symbol: self.slots.len() as i32,
            angle: 0.0,
            extra: -1,
            ..op
        });
        self.slots.len() - 1
    }
}
