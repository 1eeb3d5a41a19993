//! One circuit for all twirls: its varying angles become *slots*, which a program fills.

use std::collections::HashMap;
use std::f64::consts::PI;

use super::handles::{is_out_of_range, is_pulse, is_twirled, passes_frame};
use super::{Circuit, Op, kind, mark, wires_of};
use crate::execution::twirl::{Program, Step, Want};

pub struct Template {
    /// Slot `k` is the symbol `k + 1`.
    pub ops: Vec<Op>,
    /// The row that each slot stands for, with its angle before twirling. Every `rzz` has a slot,
    /// which equal gates on the same wires share.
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
        rzz_slots: Vec::new(),
    };
    // The first shared bits are the readout flips.
    let mut shared = width;
    let gates = distinct_rzz(circuit);
    let mut before_rzz = handles_before_rzz(circuit, &gates, twirling, &mut shared);
    let mut at = 0;
    for rows in circuit.instructions() {
        let op = rows[0];
        let want = before_rzz.remove(&at).or(match op.mark {
            _ if !is_pulse(&op) => None,
            mark::RANDOM => Some(Want::Random),
            mark::CLEAR => Some(Want::Zero),
            mark::FLIP => Some(Want::Shared(op.a as usize)),
            _ => None,
        });
        if op.kind == kind::RZZ {
            builder.rzz(op, gates[&at], twirling);
        } else if twirling && is_twirled(&op) {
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
        at += rows.len();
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

/// For each row that is an `rzz`, its number among the distinct ones, in order of appearance.
fn distinct_rzz(circuit: Circuit) -> HashMap<usize, usize> {
    let (mut numbers, mut of_row) = (HashMap::new(), HashMap::new());
    for (row, op) in circuit.ops.iter().enumerate() {
        if op.kind == kind::RZZ {
            let (key, next) = ((op.a, op.b, op.symbol, op.angle.to_bits()), numbers.len());
            of_row.insert(row, *numbers.entry(key).or_insert(next));
        }
    }
    of_row
}

/// By row, what the last handles before each `rzz` want. Under twirling the two share a new bit.
fn handles_before_rzz(
    circuit: Circuit,
    gates: &HashMap<usize, usize>,
    twirling: bool,
    shared: &mut usize,
) -> HashMap<usize, Want> {
    let (mut coming, mut wants) = (vec![None; circuit.width], HashMap::new());
    for (row, op) in circuit.ops.iter().enumerate().rev() {
        if op.kind == kind::RZZ && (twirling || is_out_of_range(op)) {
            let bit = twirling.then_some(*shared);
            let reverses = Some(gates[&row]);
            coming[op.a as usize] = Some(Want::BeforeRzz { bit, reverses });
            if twirling {
                let reverses = None;
                coming[op.b as usize] = Some(Want::BeforeRzz { bit, reverses });
                *shared += 1;
            }
        } else if is_pulse(op) && matches!(op.mark, mark::PAIRED | mark::CLEAR) {
            wants.extend(coming[op.a as usize].take().map(|want| (row, want)));
        }
    }
    wants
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
    /// The slot of each distinct `rzz`.
    rzz_slots: Vec<usize>,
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

    fn rzz(&mut self, op: Op, gate: usize, twirling: bool) {
        let (a, b) = (op.a as usize, op.b as usize);
        for wire in [a, b] {
            if twirling && !self.opened[wire] {
                self.set_z(wire, Want::Random);
            } else if !twirling && !is_out_of_range(&op) {
                self.clear(wire);
            }
        }
        if let Some(&slot) = self.rzz_slots.get(gate) {
            self.write_slot(op, slot);
        } else {
            let slot = self.slot(op);
            self.rzz_slots.push(slot);
        }
        self.steps.push(Step::Rzz { a, b, gate });
        if !twirling && is_out_of_range(&op) {
            // The second wire has no handle to come, so its Z must go before any pulse turns it.
            self.framed[b] = true;
            self.clear(b);
        }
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
        self.write_slot(op, self.slots.len() - 1);
        self.slots.len() - 1
    }

    fn write_slot(&mut self, op: Op, slot: usize) {
        self.ops.push(Op {
            symbol: slot as i32 + 1,
            angle: 0.0,
            extra: -1,
            ..op
        });
    }
}
