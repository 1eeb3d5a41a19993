//! Gate folding: a stretch U becomes U (U† U)ᵏ.
//!
//! A two-qubit gate folds together with the nearest pulse on each side of it, on each wire. Its
//! copies then stand between pulses as it does itself, and a folded layer lasts just as long as
//! that many layers, so the noise of pulses, of waits and of crosstalk grows with that of gates.

use std::f64::consts::{FRAC_PI_2, PI};

use super::handles::is_pulse;
use super::{Circuit, Op, kind, wires_of};
use crate::control::{Result, ensure};

/// A pulse that folds with a two-qubit gate, and the angle of its axis as seen from that gate.
#[derive(Clone, Copy)]
struct Escort {
    row: usize,
    axis: f64,
}

/// For each wire of a gate: the pulse after it, and the pulse before it.
type Escorts = [[Option<Escort>; 2]; 2];

#[derive(Clone, Copy, Default)]
struct Gap {
    opener: Option<(usize, usize)>, // a gate's number, and which of its wires this is
    first: Option<Escort>,
    last: Option<usize>,
    turn: f64, // since the last pulse
}

/// The row of each two-qubit gate, with its escorts. A lone pulse goes with the later gate.
fn escorts(circuit: Circuit) -> Vec<(usize, Escorts)> {
    let mut found: Vec<(usize, Escorts)> = Vec::new();
    let mut gaps = vec![Gap::default(); circuit.width];
    fn end(gap: Gap, taken: Option<usize>, found: &mut [(usize, Escorts)]) {
        if let Some((gate, side)) = gap.opener {
            found[gate].1[side][0] = gap.first.filter(|first| Some(first.row) != taken);
        }
    }
    for (row, op) in circuit.ops.iter().enumerate() {
        if op.is_pair() {
            found.push((row, Escorts::default()));
            let gate = found.len() - 1;
            for (side, wire) in op.wires().enumerate() {
                let gap = std::mem::take(&mut gaps[wire]);
                let axis = PI - gap.turn;
                found[gate].1[side][1] = gap.last.map(|row| Escort { row, axis });
                end(gap, gap.last, &mut found);
                gaps[wire].opener = Some((gate, side));
            }
        } else if let Some(gap) = op.wires().next().map(|wire| &mut gaps[wire]) {
            if op.kind == kind::RZ {
                gap.turn += op.angle;
            } else if is_pulse(op) {
                let axis = std::mem::take(&mut gap.turn);
                gap.first.get_or_insert(Escort { row, axis });
                gap.last = Some(row);
            } else if is_fence(op) {
                end(std::mem::take(gap), None, &mut found);
            }
        }
    }
    gaps.into_iter().for_each(|gap| end(gap, None, &mut found));
    found
}

fn is_fence(op: &Op) -> bool {
    op.kind >= kind::MEASURE
}

/// For each row, the row that it folds with: itself, or the gate that it escorts.
pub fn owners(circuit: Circuit) -> Vec<i64> {
    let mut owners: Vec<i64> = (0..circuit.ops.len() as i64).collect();
    for (gate, escorts) in escorts(circuit) {
        for escort in escorts.into_iter().flatten().flatten() {
            owners[escort.row] = gate as i64;
        }
    }
    owners
}

/// The inverses that the caller supplies, on the wires 0 and 1.
pub struct Recipes<'a> {
    /// For each row its recipe, or a negative number for the rule of its kind.
    pub of_row: &'a [i64],
    pub ops: &'a [Op],
    pub bounds: &'a [i64],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// Each gate by itself.
    Bare,
    /// Each two-qubit gate with its escorts, whose own counts must be zero.
    Escorted,
    /// Neighbouring rows with the same count as a whole. A negative count joins either side.
    Whole,
}

/// The circuit with each row folded `counts` times, and the phase that the rules leave to add.
pub fn fold(
    circuit: Circuit,
    counts: &[i64],
    recipes: &Recipes,
    manner: Manner,
) -> Result<(Vec<Op>, f64)> {
    let ops = circuit.ops;
    let limits = 0..recipes.ops.len() as i64 + 1;
    ensure(
        counts.len() == ops.len()
            && recipes.of_row.len() == ops.len()
            && recipes.bounds.is_sorted()
            && recipes.bounds.iter().all(|bound| limits.contains(bound))
            && (recipes.of_row.iter()).all(|&r| r < 0 || r + 1 < recipes.bounds.len() as i64)
            && wires_of(recipes.ops).all(|wire| wire < 2),
        "the counts or the inverses do not match the circuit",
    )?;
    let mut folder = Folder {
        ops,
        recipes,
        out: Vec::with_capacity(ops.len()),
        phase: 0.0,
    };
    match manner {
        Manner::Whole => folder.stretches(counts),
        Manner::Bare => folder.gates(counts, Vec::new()),
        Manner::Escorted => folder.gates(counts, escorts(circuit)),
    }
    Ok((folder.out, folder.phase))
}

struct Folder<'a> {
    ops: &'a [Op],
    recipes: &'a Recipes<'a>,
    out: Vec<Op>,
    phase: f64,
}

impl Folder<'_> {
    fn gates(&mut self, counts: &[i64], escorts: Vec<(usize, Escorts)>) {
        let mut escorts = escorts.into_iter().peekable();
        for (row, &op) in self.ops.iter().enumerate() {
            let own = escorts.next_if(|&(gate, _)| gate == row);
            let own = own.map_or(Escorts::default(), |(_, escorts)| escorts);
            self.out.push(op);
            for _ in 0..counts[row] {
                for before in [0, 1] {
                    for side in own {
                        if let Some(escort) = side[before] {
                            self.there_and_back(escort);
                        }
                    }
                    if before == 0 {
                        self.invert(row);
                    } else {
                        self.out.push(op);
                    }
                }
            }
        }
    }

    /// A pulse and its inverse, about its own axis, since T1 and T2 damp the axes differently.
    fn there_and_back(&mut self, escort: Escort) {
        let pulse = self.ops[escort.row];
        let wire = pulse.a as usize;
        let turn = |angle| Op::new(kind::RZ, wire, angle);
        let axis = if escort.axis.sin().abs() < 1e-9 {
            0.0
        } else {
            escort.axis
        };
        if axis != 0.0 {
            self.out.push(turn(axis));
        }
        self.out.extend([pulse, turn(-PI), pulse, turn(PI - axis)]);
        if pulse.kind == kind::SX {
            self.phase -= FRAC_PI_2;
        }
    }

    fn stretches(&mut self, counts: &[i64]) {
        let mut open: Option<(usize, usize)> = None; // the first and the last row with a count
        let mut done = 0;
        for row in 0..=self.ops.len() {
            let fence = self.ops.get(row).is_none_or(is_fence);
            if !fence && counts[row] < 0 {
                continue;
            }
            if let Some((first, last)) = open.take_if(|s| fence || counts[s.0] != counts[row]) {
                self.out.extend_from_slice(&self.ops[done..=last]);
                done = last + 1;
                let gates: Vec<_> = (first..=last).filter(|&r| self.ops[r].is_gate()).collect();
                for _ in 0..counts[first] {
                    gates.iter().rev().for_each(|&gate| self.invert(gate));
                    self.out.extend(gates.iter().map(|&gate| self.ops[gate]));
                }
            }
            if !fence {
                open = Some((open.map_or(row, |(first, _)| first), row));
            }
        }
        self.out.extend_from_slice(&self.ops[done..]);
    }

    /// A rotation is reversed by a Pauli on both sides. Its inverse is then the same pulse, with
    /// the same noise and an angle that the device accepts.
    fn invert(&mut self, row: usize) {
        let op = self.ops[row];
        if let Ok(recipe) = usize::try_from(self.recipes.of_row[row]) {
            let bounds = &self.recipes.bounds[recipe..];
            let place = |end: i32| [-1, op.a, op.b][(end + 1).max(0) as usize];
            let steps = &self.recipes.ops[bounds[0] as usize..bounds[1] as usize];
            return self.out.extend(steps.iter().map(|step| Op {
                a: place(step.a),
                b: place(step.b),
                ..*step
            }));
        }
        let beside = |kind, angle| Op::new(kind, op.a as usize, angle);
        match op.kind {
            kind::RZ => self.out.push(Op {
                symbol: -op.symbol,
                ..beside(kind::RZ, -op.angle)
            }),
            // The frame brings the angle into range. Pulses for that X would turn the qubit where
            // the circuit does not, and T2 would then damp another axis in the copies.
            kind::RZZ => self.out.push(Op {
                b: op.b,
                symbol: -op.symbol,
                ..beside(kind::RZZ, -op.angle)
            }),
            kind::SX | kind::RX | kind::RY | kind::RXX | kind::ISWAP => {
                self.out
                    .extend([beside(kind::RZ, -PI), op, beside(kind::RZ, PI)]);
                self.phase -= if op.kind == kind::SX { FRAC_PI_2 } else { 0.0 };
            }
            _ => self.out.push(op),
        }
    }
}
