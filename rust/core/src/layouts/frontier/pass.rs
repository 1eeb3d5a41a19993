//! One sweep over the chip, which merges the partial lines that the rest cannot tell apart.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::line::Line;
use super::outlook::Table;
use super::sweep::{Move, SLOTS, Slots, Station};
use crate::control::Result;
use crate::layouts::budget::Budget;
use crate::layouts::hashing::Quick;
use crate::layouts::problem::{Cost, NEVER};

/// In place of a slot: the piece stops at an end of the line.
const END: u64 = 15;
const NONE: u32 = u32::MAX;

/// All that matters of the pieces of line behind the frontier.
#[derive(Clone, Copy, Default)]
struct State {
    /// Four bits for each slot crossed: the slot at its piece's other tip. Above those, the
    /// number of wires placed. A tip in slot 0 looks like none, but slot 0 names it in turn.
    key: u64,
    crossed: Slots,
    ends: u8,
}

impl State {
    #[inline(always)]
    fn placed(self) -> usize {
        (self.key >> (4 * SLOTS)) as usize
    }

    /// The key after `step`, unless that closes a loop or finishes a line with pieces left over.
    #[inline(always)]
    fn joined(self, arriving: Slots, step: &Move, ring: bool) -> Option<u64> {
        if !step.uses {
            return Some(self.key);
        }
        let mut key = self.key + (1 << (4 * SLOTS));
        let (mut tips, mut count) = ([END; 2], 0);
        for slot in slots(self.crossed & arriving) {
            tips[count] = key >> (4 * slot) & 15;
            key &= !(15 << (4 * slot));
            count += 1;
        }
        let loops = count == 2 && arriving >> tips[0] & 1 == 1;
        for slot in slots(step.opens) {
            tips[count] = slot;
            count += 1;
        }
        if loops || tips == [END; 2] {
            return (loops == ring && self.crossed & !arriving == 0).then_some(key);
        }
        for [tip, other] in [tips, [tips[1], tips[0]]] {
            if tip != END {
                key = key & !(15 << (4 * tip)) | other << (4 * tip);
            }
        }
        Some(key)
    }
}

/// A way into a state: the state before, and the move as its place in `Station::moves`.
#[derive(Clone, Copy)]
struct Link {
    from: u32,
    arrivals: u8,
    choice: u8,
}

/// The states kept after a station.
#[derive(Default)]
struct Layer {
    /// The cheapest way to each.
    costs: Vec<Cost>,
    /// Where the links of each start, and where the last one's end.
    starts: Vec<u32>,
    links: Vec<Link>,
}

struct Candidate {
    state: State,
    cost: Cost,
    rest: Cost,
    last_link: u32,
}

/// Every line that is cheaper than a cutoff and than `floor`, as the paths through a graph.
pub struct Pass<'a> {
    stations: &'a [Station],
    layers: Vec<Layer>,
    /// No line that was dropped costs less.
    pub floor: Cost,
}

impl<'a> Pass<'a> {
    /// Keeps the `width` most promising states at each station.
    pub fn new(
        stations: &'a [Station],
        tables: &[Table],
        line: &Line,
        width: usize,
        cutoff: Cost,
        budget: &Budget,
    ) -> Result<Self> {
        let mut layers = vec![Layer {
            costs: vec![0],
            ..Layer::default()
        }];
        let (mut states, mut floor) = (vec![State::default()], NEVER);
        let mut known: HashMap<u64, u32, Quick> = HashMap::default();
        let mut candidates: Vec<Candidate> = Vec::new();
        // Each with the link before it that leads to the same candidate.
        let mut links: Vec<(Link, u32)> = Vec::new();
        for (station, table) in stations.iter().zip(&tables[1..]) {
            let costs = &layers[layers.len() - 1].costs;
            for (from, (&state, &cost)) in states.iter().zip(costs).enumerate() {
                for (choice, step) in station.moves(state.crossed).iter().enumerate() {
                    let crossed = state.crossed & !station.arriving | step.opens;
                    let (ends, cost) = (state.ends + u8::from(step.ends), cost + step.cost);
                    if ends > line.ends() {
                        continue;
                    }
                    let rest = table.bound(crossed, ends, state.placed() + usize::from(step.uses));
                    if cost + rest >= cutoff {
                        continue;
                    }
                    let Some(key) = state.joined(station.arriving, step, line.ring) else {
                        continue;
                    };
                    let index = *known.entry(key).or_insert_with(|| {
                        candidates.push(Candidate {
                            state: State { key, crossed, ends },
                            cost,
                            rest,
                            last_link: NONE,
                        });
                        candidates.len() as u32 - 1
                    });
                    let candidate = &mut candidates[index as usize];
                    let link = Link {
                        from: from as u32,
                        arrivals: (state.crossed & station.arriving).count_ones() as u8,
                        choice: choice as u8,
                    };
                    links.push((link, candidate.last_link));
                    candidate.last_link = links.len() as u32 - 1;
                    candidate.cost = candidate.cost.min(cost);
                }
            }
            let promise = |candidate: &Candidate| candidate.cost + candidate.rest;
            let goes_on = budget.spend((2 * states.len() + 3 * links.len()) as u64)?;
            let width = if goes_on { width } else { 0 };
            if candidates.len() > width {
                // Among equals the furthest along go first, since they are the surest to finish.
                let rank = |c: &Candidate| (promise(c), Reverse(c.state.key));
                floor = floor.min(promise(
                    candidates.select_nth_unstable_by_key(width, rank).1,
                ));
                candidates.truncate(width);
            }
            states.clear();
            states.extend(candidates.iter().map(|candidate| candidate.state));
            layers.push(Layer::new(&candidates, &links));
            known.clear();
            candidates.clear();
            links.clear();
        }
        Ok(Self {
            stations,
            layers,
            floor,
        })
    }

    /// Shows `visit` the qubits of each line under the cutoff, the cheapest first and then depth
    /// first. It answers with the new cutoff, or `None` to stop. Returns a floor for those unseen.
    pub fn read(
        &self,
        mut cutoff: Cost,
        mut visit: impl FnMut(Vec<u16>) -> Result<Option<Cost>>,
    ) -> Result<Cost> {
        let last = self.stations.len();
        let mut opened = vec![0; last + 1];
        // The cheapest line through a state; its layer and index; the move out of it.
        let whole = self.layers[last].costs.first();
        let mut stack: Vec<(Cost, usize, usize, Slots)> =
            whole.map(|&cost| (cost, last, 0, 0)).into_iter().collect();
        while let Some((total, passed, index, opens)) = stack.pop() {
            if total >= cutoff {
                continue;
            }
            opened[passed] = opens;
            if passed == 0 {
                match visit(self.qubits(&opened))? {
                    Some(lower) => cutoff = lower,
                    None => break,
                }
                continue;
            }
            let (layer, first) = (&self.layers[passed], stack.len());
            let ways = layer.starts[index] as usize..layer.starts[index + 1] as usize;
            for link in &layer.links[ways] {
                let moves = &self.stations[passed - 1].moves[usize::from(link.arrivals)];
                let (step, from) = (moves[usize::from(link.choice)], link.from as usize);
                let detour = self.layers[passed - 1].costs[from] + step.cost - layer.costs[index];
                stack.push((total + detour, passed - 1, from, step.opens));
            }
            stack[first..].sort_by_key(|way| Reverse(way.0));
        }
        Ok(stack.iter().map(|way| way.0).fold(NEVER, Cost::min))
    }

    /// The qubits, in their order along the line that opens these couplers at each station.
    fn qubits(&self, opened: &[Slots]) -> Vec<u16> {
        let size = self.stations.iter().map(|s| s.qubit + 1).max().unwrap_or(0);
        // The number of each qubit's neighbours on the line, and the XOR of them.
        let mut beside = vec![(0, 0); size];
        let (mut start, mut before, mut count) = (0, 0, 0);
        for (station, &opens) in self.stations.iter().zip(opened) {
            for &(_, next) in station.leaving.iter().filter(|exit| exit.0 & opens != 0) {
                (start, before, count) = (station.qubit, next, count + 1);
                for (this, other) in [(start, next), (next, start)] {
                    beside[this] = (beside[this].0 + 1, beside[this].1 ^ other);
                }
            }
        }
        if let Some(end) = beside.iter().position(|&(degree, _)| degree == 1) {
            (start, before, count) = (end, 0, count + 1);
        }
        let along = |_| {
            (before, start) = (start, beside[start].1 ^ before);
            before as u16
        };
        (0..count).map(along).collect()
    }
}

impl Layer {
    fn new(kept: &[Candidate], links: &[(Link, u32)]) -> Self {
        let mut layer = Self {
            costs: kept.iter().map(|candidate| candidate.cost).collect(),
            starts: Vec::with_capacity(kept.len() + 1),
            links: Vec::with_capacity(links.len().min(2 * kept.len())),
        };
        layer.starts.push(0);
        for candidate in kept {
            let mut next = candidate.last_link;
            while let Some(&(link, before)) = links.get(next as usize) {
                layer.links.push(link);
                next = before;
            }
            layer.starts.push(layer.links.len() as u32);
        }
        layer
    }
}

#[inline(always)]
fn slots(mut set: Slots) -> impl Iterator<Item = u64> {
    std::iter::from_fn(move || {
        let slot = (set != 0).then(|| set.trailing_zeros().into());
        set &= set.wrapping_sub(1);
        slot
    })
}
