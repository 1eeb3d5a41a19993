//! Merging one-qubit gates.

use std::f64::consts::{FRAC_PI_2, PI};

use super::{Circuit, Op, kind, mark, wires_of};

/// A rotation as a unit quaternion: w − i(xX + yY + zZ).
#[derive(Clone, Copy)]
struct Rotation([f64; 4]);

impl Rotation {
    fn of(op: &Op) -> Self {
        let (axis, angle) = match op.kind {
            kind::RZ => (3, op.angle),
            kind::SX => (1, FRAC_PI_2),
            _ => (1, PI),
        };
        let mut parts = [(angle / 2.0).cos(), 0.0, 0.0, 0.0];
        parts[axis] = (angle / 2.0).sin();
        Self(parts)
    }

    fn then(self, later: Self) -> Self {
        let ([a, b, c, d], [w, x, y, z]) = (later.0, self.0);
        Self([
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        ])
    }

    /// The angles of rz, sx, rz, sx, rz. Those of a Clifford stay exact multiples of π/2.
    fn angles(self) -> [f64; 3] {
        let [w, x, y, z] = self.0;
        let (along, across) = (w.hypot(z), x.hypot(y));
        let (mut sum, mut difference) = (z.atan2(w), (-x).atan2(y));
        if across < 1e-12 {
            difference = sum;
        } else if along < 1e-12 {
            sum = difference;
        }
        let tilt = 2.0 * across.atan2(along);
        [sum - difference, tilt + PI, sum + difference + PI].map(|angle| {
            let nearest = (angle / FRAC_PI_2).round() * FRAC_PI_2;
            if (angle - nearest).abs() < 1e-12 {
                nearest
            } else {
                angle
            }
        })
    }
}

/// The same unitary up to a phase, in which each run of `rz`, `sx` and `x` with known angles has
/// two pulses if it had more and a row marked `ADDED`. The user's own runs stay as they are.
pub fn merged(circuit: Circuit) -> Vec<Op> {
    let mut out = Vec::with_capacity(circuit.ops.len());
    let mut runs = vec![Vec::new(); circuit.width];
    for rows in circuit.instructions() {
        let op = rows[0];
        if matches!(op.kind, kind::RZ | kind::SX | kind::X) && op.symbol == 0 && op.extra < 0 {
            runs[op.a as usize].push(op);
        } else {
            wires_of(rows).for_each(|wire| flush(&mut runs[wire], &mut out));
            out.extend_from_slice(rows);
        }
    }
    runs.iter_mut().for_each(|run| flush(run, &mut out));
    out
}

fn flush(run: &mut Vec<Op>, out: &mut Vec<Op>) {
    let pulses = run.iter().filter(|op| op.kind != kind::RZ).count();
    if pulses <= 2 || run.iter().all(|op| op.mark != mark::ADDED) {
        return out.extend(run.drain(..).map(|op| op.marked(mark::NONE)));
    }
    let wire = run[0].a as usize;
    let whole = run
        .drain(..)
        .fold(Rotation([1.0, 0.0, 0.0, 0.0]), |whole, op| {
            whole.then(Rotation::of(&op))
        });
    let [first, middle, last] = whole.angles().map(|angle| Op::new(kind::RZ, wire, angle));
    let sx = Op::new(kind::SX, wire, 0.0);
    out.extend([first, sx, middle, sx, last]);
}

/// The same unitary, with each known `rz` moved back through `cz` and `rzz` to join the one before.
///
/// A twirl varies the angle before a gate anyway, so this leaves a third fewer angles to send.
pub fn commuted(circuit: Circuit) -> Vec<Op> {
    let mut out: Vec<Op> = Vec::with_capacity(circuit.ops.len());
    let mut open: Vec<Option<usize>> = vec![None; circuit.width];
    for &op in circuit.ops {
        match op.kind {
            kind::RZ if op.symbol == 0 && op.extra < 0 => {
                let row = *open[op.a as usize].get_or_insert(out.len());
                if row < out.len() {
                    out[row].angle += op.angle;
                    continue;
                }
            }
            kind::CZ | kind::RZZ => {
                for wire in op.wires() {
                    open[wire].get_or_insert_with(|| {
                        out.push(Op::new(kind::RZ, wire, 0.0).marked(mark::ADDED));
                        out.len() - 1
                    });
                }
            }
            _ => op.wires().for_each(|wire| open[wire] = None),
        }
        out.push(op);
    }
    out.retain(|op| (op.kind, op.mark, op.angle) != (kind::RZ, mark::ADDED, 0.0));
    out
}
