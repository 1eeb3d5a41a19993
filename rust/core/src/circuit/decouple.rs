//! Timing a circuit layer by layer, and filling its waits with echoes.
//!
//! Every wait is spelled out as a delay, so the timing does not depend on the device's scheduler.
//! A wire's first gates come as late as possible and its last as soon as possible, so that it
//! waits in |0⟩ or in the basis that is measured, where a phase does no harm.
//!
//! All times are in the device's `dt`.

use std::f64::consts::{FRAC_PI_2, PI};
use std::ops::Range;

use super::handles::{identity, is_twirled};
use super::layers::{is_member, layers};
use super::{Circuit, Op, kind, mark, wires_of};
use crate::control::{Result, ensure};

/// How one wire is decoupled.
#[derive(Debug, Clone, Copy)]
pub struct Wire {
    pub x: i64,
    pub sx: i64,
    /// The shortest wait, before folding, that gains from an echo.
    pub shortest: i64,
    /// The longest stretch that one echo may span.
    pub longest: i64,
    /// Whether it gets an echo, and a twirl, within each layer that it waits through.
    pub in_step: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sequence {
    /// Two X, at other times on coupled wires, so that their ZZ cancels too.
    Staggered,
    Xx,
    /// X and −X, which cancels an error in the pulses' angle.
    XpXm,
    Xy4,
}

#[derive(Debug, Clone)]
pub struct Rules<'a> {
    pub wires: Vec<Wire>,
    pub coupled: &'a [[i64; 2]],
    pub sequence: Sequence,
    pub twirling: bool,
    /// The factor by which folding has stretched the waits. The echoes multiply by it too.
    pub gain: f64,
    /// The layers that folds have added, in order, if they stretch some waits more than others.
    pub added: &'a [i64],
    /// What the device is taken to wait before control flow, beyond the delays written here.
    pub latency: i64,
    /// Instructions start at multiples of this.
    pub grid: i64,
    pub shortest_delay: i64,
}

/// Where an echo's pulses flip the qubit, as shares of its span. These square waves are orthogonal
/// to each other and to a constant. `FAST` is also orthogonal to the echo inside an `ecr`.
const CENTRED: &[f64] = &[0.25, 0.75];
const LATE: &[f64] = &[0.5, 1.0];
const FAST: &[f64] = &[0.25, 0.5, 0.75, 1.0];
const EVEN_FOUR: &[f64] = &[0.125, 0.375, 0.625, 0.875];

/// The timed circuit, or nothing if no wire waits. Barriers give way to the timing.
pub fn decouple(circuit: Circuit, durations: &[i64], rules: &Rules) -> Result<Option<Vec<Op>>> {
    let (ops, width) = (circuit.ops, circuit.width);
    let within = |&end: &i64| (0..width as i64).contains(&end);
    ensure(
        durations.len() == ops.len()
            && rules.wires.len() == width
            && rules.coupled.iter().flatten().all(within)
            && rules.wires.iter().all(|wire| wire.longest > 0)
            && rules.grid > 0
            && rules.gain >= 1.0,
        "the timing does not match the circuit",
    )?;
    let (layer_of, count) = layers(circuit);
    let mut members = vec![Vec::new(); count as usize];
    let mut tracks = vec![Track::default(); width];
    let mut out = Vec::with_capacity(2 * ops.len());
    for step in circuit.steps() {
        let (rows, layer) = (&ops[step.clone()], layer_of[step.start] as usize);
        if is_member(rows) {
            wires_of(head(rows)).for_each(|wire| tracks[wire].layers.push(layer));
            members[layer].push(step);
        } else if rows[0].a < 0 {
            out.push(rows[0]);
        } else if rows[0].kind != kind::BARRIER {
            tracks[rows[0].a as usize].loose.push(step.start);
        }
    }
    colour(&mut tracks, rules.coupled);
    let mut retiring = vec![Vec::new(); members.len()];
    let holds = |layer: usize, what: u8, wire: Option<usize>| {
        let mut heads = members[layer].iter().map(|step| &ops[step.start]);
        heads.any(|op| op.kind == what && wire.is_none_or(|wire| op.a as usize == wire))
    };
    let last_branch = (0..members.len()).rfind(|&layer| holds(layer, kind::OPEN, None));
    for wire in 0..width {
        tracks[wire].last = last_layer(&tracks, wire, rules.wires[wire].in_step);
        // A measured wire keeps its state through the stalls, as its neighbours' echoes assume.
        if (tracks[wire].layers.last()).is_some_and(|&own| holds(own, kind::MEASURE, Some(wire))) {
            tracks[wire].last = tracks[wire].last.max(last_branch);
        }
        if let Some(last) = tracks[wire].last {
            retiring[last].push(wire);
        }
    }
    let mut timer = Timer {
        ops,
        durations,
        layer_of: &layer_of,
        rules,
        tracks,
        spans: Vec::new(),
        owed: 0.5,
        waits: false,
        has_met: false,
        out,
    };
    for (steps, retiring) in members.iter().zip(&retiring) {
        timer.layer(steps, retiring);
    }
    timer.finish();
    Ok(timer.waits.then_some(timer.out))
}

/// The rows that name an instruction's wires.
fn head(rows: &[Op]) -> &[Op] {
    &rows[..1 + rows[1..].iter().take_while(|op| op.joined != 0).count()]
}

#[derive(Clone, Default)]
struct Track {
    layers: Vec<usize>,  // in which it has a member
    loose: Vec<usize>,   // its one-qubit gates and delays
    written: usize,      // of those
    last: Option<usize>, // the layer after which its last gates run
    neighbours: Vec<usize>,
    odd: bool,
    clock: i64,
    idle_since: usize, // the first layer that its written rows do not reach
    has_phase: bool,
    framed: bool,
}

impl Track {
    fn waits_through(&self, layer: usize) -> bool {
        let place = self.layers.binary_search(&layer);
        place.is_err_and(|before| before > 0) && Some(layer) <= self.last
    }
}

/// A wire is done after its last member, unless its ZZ is strong. It then keeps echoing for as
/// long as its neighbours mostly work, since they would feel it.
fn last_layer(tracks: &[Track], wire: usize, in_step: bool) -> Option<usize> {
    let own = *tracks[wire].layers.last()?;
    let neighbours = tracks[wire].neighbours.iter().filter(|_| in_step);
    let mut busy: Vec<usize> = neighbours
        .flat_map(|&next| tracks[next].layers.iter().copied())
        .filter(|&layer| layer > own)
        .collect();
    busy.sort_unstable();
    busy.dedup();
    // An echo beside a gate gains about twice what an idle layer of T2 loses.
    let gain = |&(count, layer): &(usize, usize)| 3 * count as i64 - (layer - own) as i64;
    let ends = std::iter::once(own).chain(busy).enumerate();
    ends.max_by_key(gain).map(|(_, layer)| layer)
}

/// Gives coupled wires opposite colours, as far as the graph allows.
fn colour(tracks: &mut [Track], coupled: &[[i64; 2]]) {
    for &[a, b] in coupled {
        tracks[a as usize].neighbours.push(b as usize);
        tracks[b as usize].neighbours.push(a as usize);
    }
    let mut seen = vec![false; tracks.len()];
    for root in 0..tracks.len() {
        let mut stack = vec![(root, false)];
        while let Some((wire, odd)) = stack.pop() {
            if !std::mem::replace(&mut seen[wire], true) {
                tracks[wire].odd = odd;
                stack.extend(tracks[wire].neighbours.iter().map(|&next| (next, !odd)));
            }
        }
    }
}

struct Timer<'a> {
    ops: &'a [Op],
    durations: &'a [i64],
    layer_of: &'a [u32],
    rules: &'a Rules<'a>,
    tracks: Vec<Track>,
    spans: Vec<Range<i64>>, // of each layer's members
    owed: f64,              // the part of an echo that rounding has left out so far
    waits: bool,
    has_met: bool, // the last layer held a branch
    out: Vec<Op>,
}

impl Timer<'_> {
    fn layer(&mut self, steps: &[Range<usize>], retiring: &[usize]) {
        let (ops, layer) = (self.ops, self.spans.len());
        let wires = |step: &Range<usize>| wires_of(head(&ops[step.clone()]));
        let previous = self.spans.last().map_or(0, |span| span.end);
        let ready = steps.iter().flat_map(wires).map(|wire| {
            let (pulses, whole) = self.gap_length(wire, layer);
            // Further pulses of a wire that has been waiting run during the layer before.
            let slot = pulses.min(2 * self.rules.wires[wire].x);
            (previous + slot).max(self.tracks[wire].clock + whole)
        });
        let mut start = self.round_up(ready.max().unwrap_or(previous));
        let (branches, others): (Vec<_>, Vec<_>) = steps
            .iter()
            .partition(|step| ops[step.start].kind == kind::OPEN);
        if !branches.is_empty() {
            start = self.meet(start, self.rules.latency * branches.len() as i64);
        }
        let mut end = start;
        for &step in branches.iter().chain(&others) {
            let op = &ops[step.start];
            for wire in wires(step) {
                self.wait(wire, start - self.gap_length(wire, layer).1, 0);
                self.gap(wire, layer);
            }
            self.out.extend_from_slice(&ops[step.clone()]);
            let begin = wires(step).map(|wire| self.tracks[wire].clock).max();
            let finish = begin.unwrap_or(start) + self.durations[step.start];
            end = end.max(finish);
            for wire in wires(step) {
                let track = &mut self.tracks[wire];
                (track.clock, track.idle_since) = (finish, layer + 1);
                track.has_phase = !matches!(op.kind, kind::MEASURE | kind::RESET);
                track.framed = self.rules.twirling && is_twirled(op);
            }
        }
        self.spans.push(start..end);
        self.has_met = !branches.is_empty();
        for &wire in retiring {
            if self.tracks[wire].idle_since <= layer {
                self.wait(wire, end, 0);
            }
            self.gap(wire, usize::MAX);
            self.tracks[wire].has_phase = false;
        }
        if !branches.is_empty() {
            // Only the device knows how long a branch takes, so all wires meet after it.
            end = self.round_up(self.latest().max(end));
            for wire in 0..self.tracks.len() {
                self.wait(wire, end, 0);
                let track = &mut self.tracks[wire];
                (track.clock, track.idle_since) = (end, layer + 1);
            }
            self.barrier();
            self.spans[layer].end = end;
        }
    }

    /// Brings all wires up to a branch, since the device then stalls them all. Returns that time.
    fn meet(&mut self, earliest: i64, latency: i64) -> i64 {
        let (wires, layer) = (0..self.tracks.len(), self.spans.len());
        let joins = |track: &Track| track.layers.binary_search(&layer).is_ok();
        // Straight after another branch there is no wait to echo in, so one is added if it gains.
        let mut bare = vec![false; wires.len()];
        // A wire that is done shows it by a last wait, however short.
        let last_wait = self.rules.shortest_delay.max(1);
        let ready = |track: &Track| track.clock + last_wait * i64::from(track.last < Some(layer));
        let mut start = self.tracks.iter().map(ready).fold(earliest, i64::max);
        for wire in wires.clone() {
            if joins(&self.tracks[wire]) && self.tracks[wire].has_phase {
                // An echo cancels the stall's phase only if no gate comes between them.
                self.gap(wire, layer);
            }
            let (track, own) = (&self.tracks[wire], self.rules.wires[wire]);
            bare[wire] = self.has_met && track.has_phase && latency >= own.shortest.max(1);
            bare[wire] &= self.rules.sequence == Sequence::Staggered;
            if bare[wire] {
                start = start.max(track.clock + latency + 2 * own.x);
            }
        }
        let start = self.round_up(start);
        for wire in wires {
            let joins = joins(&self.tracks[wire]);
            let gates = if joins {
                self.gap_length(wire, layer).1
            } else {
                0
            };
            if bare[wire] {
                self.echo(wire, start, CENTRED, latency, mark::WAIT);
            } else {
                self.wait(wire, start - gates, latency);
            }
            if joins {
                self.gap(wire, layer);
            }
            self.tracks[wire].idle_since = layer;
        }
        start
    }

    fn finish(&mut self) {
        let (wires, count) = (0..self.tracks.len(), self.spans.len());
        let lengths: Vec<_> = wires.clone().map(|w| self.gap_length(w, count).1).collect();
        let ends = wires.clone().map(|w| self.tracks[w].clock + lengths[w]);
        let end = self.round_up(ends.max().unwrap_or(0));
        for wire in wires {
            let track = &self.tracks[wire];
            self.waits |= track.layers.last().is_some_and(|&last| last + 1 < count);
            self.delay(wire, end - lengths[wire], mark::WAIT);
            self.gap(wire, count);
            self.delay(wire, end, mark::WAIT);
        }
        self.barrier();
    }

    fn latest(&self) -> i64 {
        self.tracks.iter().map(|t| t.clock).max().unwrap_or(0)
    }

    fn round_up(&self, time: i64) -> i64 {
        (time + self.rules.grid - 1) / self.rules.grid * self.rules.grid
    }

    fn barrier(&mut self) {
        self.out.extend((0..self.tracks.len()).map(|wire| Op {
            joined: u8::from(wire > 0),
            ..Op::new(kind::BARRIER, wire, 0.0)
        }));
    }

    /// The unwritten one-qubit gates and delays of a wire, up to a layer.
    fn pending(&self, wire: usize, layer: usize) -> impl Iterator<Item = usize> {
        let track = &self.tracks[wire];
        let rows = track.loose[track.written..].iter().copied();
        rows.take_while(move |&row| self.layer_of[row] as usize <= layer)
    }

    /// The time that their gates take, and the time that they all take.
    fn gap_length(&self, wire: usize, layer: usize) -> (i64, i64) {
        self.pending(wire, layer)
            .fold((0, 0), |(pulses, whole), row| {
                let length = self.durations[row];
                (
                    pulses + length * i64::from(self.ops[row].is_gate()),
                    whole + length,
                )
            })
    }

    fn gap(&mut self, wire: usize, layer: usize) {
        while let Some(row) = { self.pending(wire, layer).next() } {
            let (op, track) = (self.ops[row], &mut self.tracks[wire]);
            let end = track.clock + self.durations[row];
            track.written += 1;
            if op.kind == kind::DELAY {
                // The user's delays are not folded.
                self.echoes(wire, end, 1.0, 0, mark::NONE);
                self.delay(wire, end, mark::NONE);
            } else {
                track.has_phase |= op.kind != kind::RZ;
                track.clock = end;
                self.out.push(op);
            }
        }
    }

    /// Brings a wire up to the time `until`, after which the device stalls for `latency`.
    fn wait(&mut self, wire: usize, until: i64, latency: i64) {
        let track = &self.tracks[wire];
        let skipped = track.idle_since..self.spans.len();
        self.waits |= track.has_phase && !skipped.is_empty();
        if self.rules.wires[wire].in_step && track.has_phase && latency == 0 {
            if let Some(own) = skipped.start.checked_sub(1) {
                self.echoes(wire, self.spans[own].end.min(until), 1.0, 0, mark::WAIT);
            }
            skipped.for_each(|layer| self.sit_out(wire, layer, until));
        } else {
            let gain = self.gain_over(skipped, until - track.clock);
            self.echoes(wire, until, gain, latency, mark::WAIT);
        }
        self.delay(wire, until, mark::WAIT);
    }

    /// How much folding has stretched a wait of this length, through these layers.
    ///
    /// By the circuit's mean gain, a wait whose layers are folded would get echoes that it has
    /// neither without folds nor with all of them, and the noise would not grow in step.
    fn gain_over(&self, layers: Range<usize>, length: i64) -> f64 {
        if self.rules.added.is_empty() {
            return self.rules.gain;
        }
        let is_added = |&layer: &usize| self.rules.added.binary_search(&(layer as i64)).is_ok();
        let duration = |layer: usize| self.spans[layer].end - self.spans[layer.max(1) - 1].end;
        let added: i64 = layers.filter(is_added).map(duration).sum();
        (length as f64 / (length - added).max(1) as f64).max(1.0)
    }

    /// Twirls a wire with the layer that it waits through, and echoes it while the gates run.
    fn sit_out(&mut self, wire: usize, layer: usize, until: i64) {
        let (span, own) = (self.spans[layer].clone(), self.rules.wires[wire]);
        let (track, end) = (&self.tracks[wire], span.end.min(until));
        let beside = |&next: &usize| self.tracks[next].waits_through(layer);
        let crowded = track.odd && track.neighbours.iter().any(beside);
        let flips = if crowded { FAST } else { CENTRED };
        let twirl = if track.framed { 2 * own.sx } else { 0 };
        if end - span.start.max(track.clock + twirl) < own.x * flips.len() as i64 {
            return;
        }
        self.delay(wire, span.start - twirl, mark::WAIT);
        if twirl > 0 {
            identity(wire, mark::RANDOM, true, &mut self.out);
            self.tracks[wire].clock += twirl;
        }
        self.echo(wire, end, flips, 0, mark::WAIT);
    }

    /// Echoes from a wire's clock to `end`: `gain` times as many as a wait that much shorter gets.
    fn echoes(&mut self, wire: usize, end: i64, gain: f64, latency: i64, mark: u16) {
        let (track, own) = (&self.tracks[wire], self.rules.wires[wire]);
        let flips = match self.rules.sequence {
            Sequence::Xy4 => EVEN_FOUR,
            Sequence::Staggered if track.odd => LATE,
            _ => CENTRED,
        };
        let (start, least) = (track.clock, (own.x * flips.len() as i64).max(1));
        let unfolded = (end - start) as f64 / gain + 1e-6;
        if !track.has_phase || unfolded < own.shortest.max(least) as f64 {
            return;
        }
        let wanted = gain * ((unfolded - 1e-3) / own.longest as f64).ceil();
        let whole = (wanted + self.owed).floor();
        self.owed += wanted - whole;
        let count = (whole as i64).clamp(1, (end - start) / least);
        for done in 1..=count {
            // One echo alone may be too short to make up for the whole stall.
            let until = start + (end - start) * done / count;
            self.echo(wire, until, flips, latency / count, mark);
        }
    }

    /// One echo up to `end`. The qubit stays flipped for half of that time and of the stall after.
    fn echo(&mut self, wire: usize, end: i64, flips: &[f64], stall: i64, mark: u16) {
        let (start, x) = (self.tracks[wire].clock, self.rules.wires[wire].x);
        let span = (end - start) as f64;
        let last = flips[flips.len() - 1] * span;
        let shift = (last + x as f64 / 2.0 - span).max(0.0); // so that the last pulse fits
        let begin = |share: f64| start + (share * span - shift - x as f64 / 2.0).round() as i64;
        // For the stall, the first pulse comes sooner and, if that is not enough, the last later.
        let sooner = (stall / 2).min((begin(flips[0]) - start).max(0));
        let later = (stall / 2 - sooner).min((end - x - begin(flips[flips.len() - 1])).max(0));
        for (index, &share) in flips.iter().enumerate() {
            let moved = match index {
                0 => -sooner,
                _ if index + 1 == flips.len() => later,
                _ => 0,
            };
            self.delay(wire, begin(share) + moved, mark);
            let (pulse, turn) = (Op::new(kind::X, wire, 0.0), |angle| {
                Op::new(kind::RZ, wire, angle)
            });
            match (self.rules.sequence, index % 2) {
                (Sequence::Xy4, 1) => self.out.extend([turn(-FRAC_PI_2), pulse, turn(FRAC_PI_2)]),
                (Sequence::XpXm, 1) => self.out.extend([turn(-PI), pulse, turn(PI)]),
                _ => self.out.push(pulse),
            }
            self.tracks[wire].clock += x;
        }
        self.delay(wire, end, mark);
        self.waits = true;
    }

    /// A wait too short for the device to spell out is left to the next one.
    fn delay(&mut self, wire: usize, until: i64, mark: u16) {
        let (grid, clock) = (self.rules.grid, &mut self.tracks[wire].clock);
        let length = (until - *clock) / grid * grid;
        if length < self.rules.shortest_delay.max(1) {
            return;
        }
        *clock += length;
        match self.out.last_mut() {
            Some(op) if (op.kind, op.a, op.mark) == (kind::DELAY, wire as i32, mark) => {
                op.angle += length as f64;
            }
            _ => self
                .out
                .push(Op::new(kind::DELAY, wire, length as f64).marked(mark)),
        }
    }
}
