//! The noise that time adds to a scheduled circuit: detuning, static ZZ and decay.
//!
//! A gate acts in an instant, at its middle. Phases pile up until a gate that does not commute
//! with them, and an X in between changes their sign, which is all that an echo is. A twirl's frame
//! gives a phase a random sign that holds until the frame is redrawn. The whole of such a stretch
//! therefore becomes one turn by plus or minus an angle.

use crate::circuit::schedule::schedule;
use crate::circuit::{Circuit, Op, kind, mark, wires_of};
use crate::control::{Result, Stop, ensure};

/// Decay does not commute with ZZ, so a coherent ZZ phase is applied before it passes this angle,
const LARGEST_TURN: f64 = 0.125;
/// and at any pulse once its product with the chance of a decay has passed this.
const LARGEST_SLIP: f64 = 1e-4;
const MOST_TICKS: f64 = 4096.0;

/// What a [`Step`] is. Python's `timeline.py` has the same numbers.
pub mod step {
    /// One of the circuit's own rows.
    pub const ROW: i64 = 0;
    /// exp(−i (v₀ Z_a + v₁ Z_b + v₂ Z_a Z_b) / 2).
    pub const TURN: i64 = 1;
    /// Relaxation for v₀ seconds.
    pub const DECAY: i64 = 2;
    /// Dephasing by the gate in `row`, on a neighbour of it.
    pub const SPILL: i64 = 3;
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub what: i64,
    pub a: i64,
    pub b: i64,
    pub row: i64,
    /// Whether the step is to be averaged with its image under X, as a random frame does.
    pub random: bool,
    pub values: [f64; 3],
}

/// The wires' physics. Rates are in radians a second.
pub struct Chip<'a> {
    pub detunings: &'a [f64],
    pub decay_rates: &'a [f64],
    pub couplers: &'a [[i64; 2]],
    /// The shift of one wire's frequency when the other is excited.
    pub shifts: &'a [f64],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Frames {
    /// There is no twirl: the circuit runs as it is written.
    Fixed,
    Marked,
    /// They are redrawn just before each twirled gate.
    AtGates,
}

pub struct Timeline {
    pub steps: Vec<Step>,
    /// The seconds that each wire waits after its change of basis.
    pub trailing: Vec<f64>,
}

/// Each row that controls the flow stalls all wires for its duration, before it acts.
pub fn timeline(
    circuit: Circuit,
    durations: &[f64],
    chip: &Chip,
    frames: Frames,
    stop: &Stop,
) -> Result<Timeline> {
    let (ops, width) = (circuit.ops, circuit.width);
    let on_wires = |&[a, b]: &[i64; 2]| a != b && a.min(b) >= 0 && a.max(b) < width as i64;
    ensure(
        durations.len() == ops.len()
            && durations.iter().all(|d| (0.0..f64::INFINITY).contains(d))
            && [chip.detunings.len(), chip.decay_rates.len()] == [width; 2]
            && chip.couplers.len() == chip.shifts.len()
            && chip.couplers.iter().all(on_wires),
        "the durations and the rates must suit the circuit",
    )?;
    let mut walk = Walk::new(circuit, durations, chip, frames);
    let (mut start, mut at) = (0, 0);
    for rows in circuit.instructions() {
        if rows[0].kind >= kind::OPEN {
            walk.run(start, at, durations[at], stop)?;
            walk.cross(rows, at);
            start = at + rows.len();
        }
        at += rows.len();
    }
    walk.run(start, at, 0.0, stop)?;
    (0..width).for_each(|wire| walk.finish(wire));
    let trailing = walk.wires.iter().map(|wire| match wire.life {
        Life::Turned => walk.now - wire.decayed,
        _ => 0.0,
    });
    Ok(Timeline {
        trailing: trailing.collect(),
        steps: walk.steps,
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Life {
    /// Still in |0⟩, where nothing happens to it or to its neighbours.
    Fresh,
    Live,
    /// Turned into the measured basis and flipped at random.
    Turned,
}

#[derive(Clone)]
struct Wire {
    life: Life,
    /// Names the X bit of the frame: equal names have equal values, and 0 is zero.
    frame: usize,
    phase: f64,
    /// The times up to which its detuning and its decay are accounted for.
    turned: f64,
    decayed: f64,
    /// The start of the gate under way, whose own noise holds the decay from then on.
    busy: f64,
}

#[derive(Clone)]
struct Coupler {
    ends: [usize; 2],
    shift: f64,
    /// The angles of Z on each end and of ZZ, from the time `since` up to `turned`.
    phases: [f64; 3],
    since: f64,
    turned: f64,
}

struct Walk<'a> {
    circuit: Circuit<'a>,
    durations: &'a [f64],
    chip: &'a Chip<'a>,
    frames: Frames,
    /// For each row, the next two-qubit gate on its first wire.
    next_pairs: Vec<usize>,
    /// For each row, whether its first wire then only waits for the readout.
    last_acts: Vec<bool>,
    touching: Vec<Vec<usize>>,
    wires: Vec<Wire>,
    couplers: Vec<Coupler>,
    /// The state at the start of each open block.
    outside: Vec<(Vec<Wire>, Vec<Coupler>)>,
    drawn: usize,
    now: f64,
    steps: Vec<Step>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Moment {
    Start,
    Middle,
    /// Of the wire's first trailing wait.
    Turn,
}

impl<'a> Walk<'a> {
    fn new(circuit: Circuit<'a>, durations: &'a [f64], chip: &'a Chip, frames: Frames) -> Self {
        let (count, width) = (circuit.ops.len(), circuit.width);
        let (mut next_pairs, mut last_acts) = (vec![count; count], vec![false; count]);
        let (mut next, mut done) = (vec![count; width], vec![true; width]);
        for (row, op) in circuit.ops.iter().enumerate().rev() {
            if let Some(wire) = op.wires().next() {
                (next_pairs[row], last_acts[row]) = (next[wire], done[wire] && is_wait(op));
            }
            for wire in op.wires() {
                done[wire] &= is_wait(op) || op.kind == kind::BARRIER;
                next[wire] = if op.is_pair() { row } else { next[wire] };
            }
        }
        // A wire that has been measured is not turned before the last branch.
        let last_branch = circuit.ops.iter().rposition(|op| op.kind == kind::OPEN);
        let mut measured = vec![false; width];
        for (row, op) in circuit.ops[..last_branch.unwrap_or(0)].iter().enumerate() {
            for wire in op.wires() {
                if is_wait(op) {
                    last_acts[row] &= !measured[wire];
                } else if op.kind != kind::BARRIER {
                    measured[wire] = op.kind == kind::MEASURE;
                }
            }
        }
        let mut touching = vec![Vec::new(); width];
        let mut couplers = Vec::new();
        for (ends, &shift) in chip.couplers.iter().zip(chip.shifts) {
            let ends = ends.map(|wire| wire as usize);
            ends.iter().for_each(|&w| touching[w].push(couplers.len()));
            couplers.push(Coupler {
                ends,
                shift,
                phases: [0.0; 3],
                since: 0.0,
                turned: 0.0,
            });
        }
        let wire = Wire {
            life: Life::Fresh,
            frame: 0,
            phase: 0.0,
            turned: 0.0,
            decayed: 0.0,
            busy: f64::INFINITY,
        };
        Self {
            circuit,
            durations,
            chip,
            frames,
            next_pairs,
            last_acts,
            touching,
            wires: vec![wire; width],
            couplers,
            outside: Vec::new(),
            drawn: count + 1, // lower names are those that an `rzz` shares between its wires
            now: 0.0,
            steps: Vec::new(),
        }
    }

    /// Schedules the rows between two that control the flow, and follows them by a stall.
    fn run(&mut self, from: usize, to: usize, stall: f64, stop: &Stop) -> Result<()> {
        let ops = &self.circuit.ops[from..to];
        let part = Circuit {
            ops,
            ..self.circuit
        };
        let (starts, length) = schedule(part, &self.durations[from..to], true)?;
        let mut events = Vec::with_capacity(2 * ops.len());
        for (row, start) in (from..to).zip(starts) {
            let (op, start) = (&self.circuit.ops[row], self.now + start);
            let duration = self.durations[row];
            if self.last_acts[row] {
                events.push((start, row, Moment::Turn));
            } else if op.kind != kind::BARRIER && !is_wait(op) && op.a >= 0 {
                if op.kind != kind::DELAY {
                    events.push((start, row, Moment::Start));
                }
                events.push((start + duration / 2.0, row, Moment::Middle));
            }
        }
        events.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then((a.1, a.2).cmp(&(b.1, b.2))));
        let end = self.now + length + stall;
        let fastest = self.chip.shifts.iter().fold(0.0, |a, b| b.abs().max(a));
        let tick = (LARGEST_TURN / fastest).max((length + stall) / MOST_TICKS);
        for (time, row, moment) in events {
            stop.check()?;
            self.pass(time, tick);
            match moment {
                Moment::Start => self.begin(row),
                Moment::Middle => self.act(row),
                Moment::Turn => self.turn(self.circuit.ops[row].a as usize),
            }
        }
        self.pass(end, tick);
        Ok(())
    }

    fn pass(&mut self, until: f64, tick: f64) {
        while self.now + tick < until && self.now + tick > self.now {
            self.now += tick;
            for index in 0..self.couplers.len() {
                let coupler = &self.couplers[index];
                let angle = (self.now - coupler.since) * coupler.shift.abs() / 2.0;
                if angle > LARGEST_TURN && self.slip(index) > 0.0 {
                    self.settle_coupler(index, None);
                }
            }
        }
        self.now = self.now.max(until);
    }

    /// The error of putting a coherent ZZ phase wholly before or after its wires' decay.
    fn slip(&self, index: usize) -> f64 {
        let coupler = &self.couplers[index];
        let ([a, b], age) = (coupler.ends, self.now - coupler.since);
        let rate = self.chip.decay_rates[a].max(self.chip.decay_rates[b]);
        let coherent = self.wires[a].frame == self.wires[b].frame;
        f64::from(coherent) * age * age * rate * coupler.shift.abs() / 2.0
    }

    fn begin(&mut self, row: usize) {
        let op = self.circuit.ops[row];
        if self.frames == Frames::AtGates && (op.is_pair() || !op.is_gate()) {
            for wire in op.wires() {
                let frame = match op.kind {
                    kind::RZZ => row + 1,
                    _ if is_twirled(&op) => self.draw(),
                    _ => 0,
                };
                self.redraw(wire, frame);
            }
        }
        op.wires().for_each(|w| self.wires[w].busy = self.now);
        // A gate is calibrated with its own pair's ZZ.
        if let Some(own) = self.own_coupler(&op) {
            self.advance_coupler(own);
            self.couplers[own].turned = self.now + self.durations[row];
        }
    }

    fn act(&mut self, row: usize) {
        let op = self.circuit.ops[row];
        if op.kind == kind::DELAY {
            return self.push(step::ROW, op.a, -1, row, false, [0.0; 3]);
        }
        let own = self.own_coupler(&op);
        let random = op.wires().all(|wire| self.wires[wire].frame != 0);
        // The target comes first: what it settles must not yet have the control's new sign.
        for (end, wire) in [(1, op.b), (0, op.a)] {
            let Ok(wire) = usize::try_from(wire) else {
                continue;
            };
            match (op.kind, end) {
                (kind::RZ | kind::Z | kind::ID | kind::CZ | kind::RZZ | kind::MEASURE, _)
                | (kind::CX, 0) => self.carry(wire, 1.0, self.durations[row] > 0.0),
                (kind::X | kind::Y, _) | (kind::ECR, 0) => self.carry(wire, -1.0, true),
                (kind::CX | kind::ISWAP, _) if random && own.is_some() => {
                    self.advance_wire(wire);
                    self.settle_couplers(wire, own);
                }
                _ => {
                    self.settle(wire);
                    self.wake(wire);
                    if self.wires[wire].frame != 0 {
                        self.wires[wire].frame = self.draw();
                    }
                }
            }
            self.decay(wire, self.now);
            let state = &mut self.wires[wire];
            state.decayed = self.now + self.durations[row] / 2.0;
            state.busy = f64::INFINITY;
        }
        if let (Some(own), kind::CX | kind::ISWAP, true) = (own, op.kind, random) {
            self.exchange(&op, own);
        }
        if self.frames == Frames::Marked && op.mark != mark::NONE {
            let frame = match op.mark {
                mark::CLEAR => 0,
                mark::PAIRED => self.next_pairs[row] + 1,
                _ => self.draw(),
            };
            self.redraw(op.a as usize, frame);
        }
        let random = op.wires().all(|wire| self.wires[wire].frame != 0);
        self.push(step::ROW, op.a, op.b, row, random, [0.0; 3]);
        if op.is_pair() {
            self.spill(&op, row);
        }
    }

    /// `cx` and `iswap` map some phases onto others, which keep their random sign.
    fn exchange(&mut self, op: &Op, own: usize) {
        let (a, b) = (op.a as usize, op.b as usize);
        self.hand_over(own, [true; 2]);
        let kept = self.wires[b].phase;
        self.wires[b].phase = match op.kind {
            kind::CX => std::mem::replace(&mut self.couplers[own].phases[2], kept),
            _ => std::mem::replace(&mut self.wires[a].phase, kept),
        };
        op.wires().for_each(|wire| self.wake(wire));
    }

    fn spill(&mut self, op: &Op, row: usize) {
        let ends = |index: &usize| self.couplers[*index].ends;
        let mut near: Vec<_> = (op.wires().flat_map(|wire| &self.touching[wire]))
            .flat_map(ends)
            .filter(|&w| self.wires[w].life == Life::Live && op.wires().all(|own| own != w))
            .collect();
        near.sort_unstable();
        near.dedup();
        for wire in near {
            self.push(step::SPILL, wire as i32, -1, row, true, [0.0; 3]);
        }
    }

    /// Takes the pending phases past a gate that keeps Z, or turns it into −Z.
    fn carry(&mut self, wire: usize, sign: f64, timed: bool) {
        for position in 0..self.touching[wire].len() {
            let index = self.touching[wire][position];
            if timed && self.slip(index) > LARGEST_SLIP {
                self.settle_coupler(index, None);
            }
            self.advance_coupler(index);
            let coupler = &mut self.couplers[index];
            coupler.phases[usize::from(coupler.ends[1] == wire)] *= sign;
            coupler.phases[2] *= sign;
        }
        self.advance_wire(wire);
        self.wires[wire].phase *= sign;
        if sign < 0.0 {
            self.wake(wire);
        }
    }

    fn wake(&mut self, wire: usize) {
        if self.wires[wire].life == Life::Fresh {
            self.settle(wire);
            self.decay(wire, self.now);
            self.wires[wire].life = Life::Live;
        }
    }

    fn draw(&mut self) -> usize {
        self.drawn += 1;
        self.drawn
    }

    fn redraw(&mut self, wire: usize, frame: usize) {
        if frame != self.wires[wire].frame {
            self.settle(wire);
            self.decay(wire, self.now);
            self.wires[wire].frame = frame;
            self.wake(wire); // under an X frame, |0⟩ is excited
        }
    }

    fn turn(&mut self, wire: usize) {
        if self.wires[wire].life != Life::Turned {
            self.finish(wire);
            (self.wires[wire].life, self.wires[wire].frame) = (Life::Turned, self.draw());
        }
    }

    fn finish(&mut self, wire: usize) {
        if self.wires[wire].life != Life::Turned {
            self.settle(wire);
            self.decay(wire, self.now);
        }
    }

    /// A row that controls the flow. Random phases that it does not touch wait for its end.
    fn cross(&mut self, rows: &[Op], at: usize) {
        let what = rows[0].kind;
        for wire in 0..self.wires.len() {
            let inside = wires_of(rows).any(|own| own == wire);
            let waits = what == kind::OPEN && !inside && self.wires[wire].frame != 0;
            if inside && self.frames == Frames::AtGates {
                self.redraw(wire, 0);
            }
            if !waits && rows[0].a >= 0 {
                self.finish(wire);
            }
            if inside {
                self.wake(wire);
            }
        }
        match what {
            kind::OPEN => {
                (0..self.couplers.len()).for_each(|index| self.advance_coupler(index));
                for wire in 0..self.wires.len() {
                    self.advance_wire(wire);
                    if self.wires[wire].life != Life::Turned {
                        self.decay(wire, self.now);
                    }
                }
                (self.outside).push((self.wires.clone(), self.couplers.clone()));
                self.wires.iter_mut().for_each(|wire| wire.phase = 0.0);
                self.couplers.iter_mut().for_each(|c| c.phases = [0.0; 3]);
            }
            kind::CLOSE => {
                let (wires, couplers) = self.outside.pop().unwrap_or_default();
                for (wire, before) in self.wires.iter_mut().zip(wires) {
                    wire.phase = before.phase;
                }
                for (coupler, before) in self.couplers.iter_mut().zip(couplers) {
                    coupler.phases = before.phases;
                }
            }
            _ => {}
        }
        self.push(step::ROW, rows[0].a, -1, at, false, [0.0; 3]);
    }

    fn own_coupler(&self, op: &Op) -> Option<usize> {
        let other = usize::try_from(op.b).ok()?;
        let links = |index: &usize| self.couplers[*index].ends.contains(&other);
        self.touching[op.a as usize].iter().copied().find(links)
    }

    fn advance_wire(&mut self, wire: usize) {
        let state = &mut self.wires[wire];
        if state.life == Life::Live {
            state.phase -= self.chip.detunings[wire] * (self.now - state.turned);
        }
        state.turned = self.now;
    }

    /// The energy is shift·|11⟩⟨11|, or shift·(ZZ − Z_a − Z_b)/4 and a constant.
    fn advance_coupler(&mut self, index: usize) {
        let coupler = &mut self.couplers[index];
        let awake = |wire: &usize| self.wires[*wire].life != Life::Fresh;
        if self.now > coupler.turned {
            if coupler.ends.iter().all(awake) {
                let angle = coupler.shift * (self.now - coupler.turned) / 2.0;
                for (phase, sign) in coupler.phases.iter_mut().zip([-1.0, -1.0, 1.0]) {
                    *phase += sign * angle;
                }
            }
            coupler.turned = self.now;
        }
    }

    /// Applies all phases that involve this wire.
    fn settle(&mut self, wire: usize) {
        self.advance_wire(wire);
        self.settle_couplers(wire, None);
        let state = &mut self.wires[wire];
        let (angle, random) = (std::mem::take(&mut state.phase), state.frame != 0);
        if angle != 0.0 && state.life == Life::Live {
            self.push(step::TURN, wire as i32, -1, 0, random, [angle, 0.0, 0.0]);
        }
    }

    /// Couplers to a wire with no frame come last: their ZZ has the sign of this wire's own phase.
    fn settle_couplers(&mut self, wire: usize, except: Option<usize>) {
        for shares_sign in [false, true] {
            for position in 0..self.touching[wire].len() {
                let index = self.touching[wire][position];
                let [a, b] = self.couplers[index].ends;
                let other = &self.wires[a + b - wire];
                let shares = self.wires[wire].frame != 0 && other.frame == 0;
                if shares == shares_sign && Some(index) != except {
                    self.settle_coupler(index, shares.then_some(wire));
                }
            }
        }
    }

    /// Applies a coupler's phases, and with them that of the wire `joined`.
    fn settle_coupler(&mut self, index: usize, joined: Option<usize>) {
        self.advance_coupler(index);
        let Coupler { ends, since, .. } = self.couplers[index];
        let frames = ends.map(|wire| self.wires[wire].frame);
        let live = ends.map(|wire| self.wires[wire].life == Life::Live);
        self.hand_over(index, [0, 1].map(|k| frames[k] == 0 || frames[1 - k] != 0));
        self.couplers[index].since = self.now;
        let mut angles = std::mem::take(&mut self.couplers[index].phases);
        if angles == [0.0; 3] {
            return;
        }
        if live == [true; 2] {
            if let Some(wire) = joined {
                angles[usize::from(ends[1] == wire)] += std::mem::take(&mut self.wires[wire].phase);
            }
            let random = frames[0] != frames[1];
            if !random {
                for wire in ends {
                    self.decay(wire, (since + self.now) / 2.0);
                }
            }
            self.push(
                step::TURN,
                ends[0] as i32,
                ends[1] as i32,
                0,
                random,
                angles,
            );
        } else if let Some(end) = live.iter().position(|&live| live) {
            // Whatever the flipped neighbour holds, it shifts this wire one way or the other.
            self.push(
                step::TURN,
                ends[end] as i32,
                -1,
                0,
                true,
                [angles[2], 0.0, 0.0],
            );
        }
    }

    fn hand_over(&mut self, index: usize, which: [bool; 2]) {
        let coupler = &mut self.couplers[index];
        for end in (0..2).filter(|&end| which[end]) {
            self.wires[coupler.ends[end]].phase += std::mem::take(&mut coupler.phases[end]);
        }
    }

    fn decay(&mut self, wire: usize, until: f64) {
        let state = &mut self.wires[wire];
        let seconds = until.min(state.busy) - state.decayed;
        if seconds > 0.0 {
            state.decayed += seconds;
            let random = state.frame != 0;
            // Round-off in the schedule leaves gaps far below any clock's step.
            if state.life == Life::Live && seconds > 1e-14 {
                self.push(step::DECAY, wire as i32, -1, 0, random, [seconds, 0.0, 0.0]);
            }
        }
    }

    fn push(&mut self, what: i64, a: i32, b: i32, row: usize, random: bool, values: [f64; 3]) {
        self.steps.push(Step {
            what,
            a: a.into(),
            b: b.into(),
            row: row as i64,
            random,
            values,
        });
    }
}

fn is_wait(op: &Op) -> bool {
    op.kind == kind::DELAY && op.mark == mark::WAIT
}

fn is_twirled(op: &Op) -> bool {
    matches!(op.kind, kind::RZZ | kind::RXX | kind::CZ..=kind::ISWAP)
}
