//! An order in which to pass over the chip, and what a line can do at each qubit.
//!
//! The couplers between the qubits passed and the others are the frontier. Each holds a *slot*
//! for as long as it is there.

use super::line::Line;
use crate::layouts::chip::Chip;
use crate::layouts::graph::Graph;
use crate::layouts::problem::{Cost, add, allowed};

pub const SLOTS: usize = 13;
const STARTS: usize = 6;

/// A set of slots, as bits.
pub type Slots = u16;

/// One way for the line to use a qubit, or to leave it out.
#[derive(Clone, Copy)]
pub struct Move {
    /// The couplers on which it leaves for qubits not yet passed.
    pub opens: Slots,
    pub uses: bool,
    pub ends: bool,
    /// The price of the qubit and of the couplers opened.
    pub cost: Cost,
}

pub struct Station {
    pub qubit: usize,
    /// The frontier just before the qubit, and the part of it that leads to the qubit.
    pub frontier: Slots,
    pub arriving: Slots,
    /// The slots that it fills, and the qubits to which they lead.
    pub leaving: Vec<(Slots, usize)>,
    /// By the number of couplers on which the line arrives.
    pub moves: [Vec<Move>; 3],
}

impl Station {
    /// The moves open to a line that crosses the frontier at `crossed`.
    #[inline]
    pub fn moves(&self, crossed: Slots) -> &[Move] {
        let arrivals = (crossed & self.arriving).count_ones() as usize;
        self.moves.get(arrivals).map_or(&[], Vec::as_slice)
    }
}

/// A station for each usable qubit. `None` if no order was found whose frontier fits the slots.
pub fn stations(chip: &Chip, line: &Line) -> Option<Vec<Station>> {
    let usable = |qubit: usize| allowed(line.inner[qubit].min(line.end[qubit]));
    let couplers = (0..chip.back.len())
        .filter(|&arc| allowed(line.coupler[arc]))
        .map(|arc| [arc / chip.width, chip.head(arc)])
        .filter(|&[tail, head]| tail < head && usable(tail) && usable(head));
    let graph = Graph::new(chip.size, couplers);
    let (mut frontier, mut arriving) = (0, vec![0; chip.size]);
    let mut passed = vec![false; chip.size];
    let station = |qubit: usize| {
        let before: Slots = frontier;
        passed[qubit] = true;
        frontier &= !arriving[qubit];
        let (mut leaving, mut exits) = (Vec::new(), Vec::new());
        for &next in graph.neighbours[qubit].iter().filter(|&&q| !passed[q]) {
            let slot = 1 << frontier.trailing_ones();
            frontier |= slot;
            arriving[next] |= slot;
            leaving.push((slot, next));
            exits.extend(chip.arc(qubit, next).map(|arc| (slot, line.coupler[arc])));
        }
        Station {
            qubit,
            frontier: before,
            arriving: arriving[qubit],
            leaving,
            moves: moves(&exits, line.inner[qubit], line.end[qubit]),
        }
    };
    Some(narrow_order(&graph)?.into_iter().map(station).collect())
}

fn moves(exits: &[(Slots, Cost)], inner: Cost, end: Cost) -> [Vec<Move>; 3] {
    let mut moves: [Vec<Move>; 3] = Default::default();
    moves[0].push(Move {
        opens: 0,
        uses: false,
        ends: false,
        cost: 0,
    });
    let mut choices = vec![(0, 0)];
    for (rank, &(slot, cost)) in exits.iter().enumerate() {
        choices.push((slot, cost));
        choices.extend(exits[..rank].iter().map(|e| (slot | e.0, cost + e.1)));
    }
    for (opens, couplers) in choices {
        for (degree, own) in [(2_u32, inner), (1, end)] {
            let cost = add(own, couplers);
            if let Some(arrivals) = degree.checked_sub(opens.count_ones())
                && allowed(cost)
            {
                moves[arrivals as usize].push(Move {
                    opens,
                    uses: true,
                    ends: degree == 1,
                    cost,
                });
            }
        }
    }
    moves
}

/// The coupled qubits, in the best of a few orders: the maker's own, and greedy ones.
fn narrow_order(graph: &Graph) -> Option<Vec<usize>> {
    let numbered: Vec<usize> = (0..graph.size()).filter(|&q| graph.degree(q) > 0).collect();
    if numbered.iter().any(|&qubit| graph.degree(qubit) > SLOTS) {
        return None;
    }
    let mut corners = numbered.clone();
    corners.sort_by_key(|&qubit| graph.degree(qubit));
    let mut orders = vec![greedy(graph, &numbered, |qubit, _| qubit as isize)];
    for start in 0..STARTS.min(corners.len()) {
        corners.swap(0, start);
        for side in [1, -1] {
            let newest = |qubit, age: usize| side * qubit as isize - (age * graph.size()) as isize;
            orders.push(greedy(graph, &corners, newest));
        }
    }
    orders.push(numbered);
    let rated = orders
        .into_iter()
        .filter_map(|o| Some((states(graph, &o)?, o)));
    rated.min().map(|(_, order)| order)
}

/// Each time, the qubit beside those passed that widens the frontier least. Ties go to the lowest
/// `rank`, which is given a qubit and the turn at which the frontier reached it.
fn greedy(graph: &Graph, starts: &[usize], rank: impl Fn(usize, usize) -> isize) -> Vec<usize> {
    let mut growth: Vec<isize> = graph.neighbours.iter().map(|n| n.len() as isize).collect();
    let mut seen = vec![false; graph.size()];
    let mut order = Vec::with_capacity(starts.len());
    let mut beside = Vec::new();
    for &start in starts {
        if !std::mem::replace(&mut seen[start], true) {
            beside.push((start, 0));
        }
        while let Some(at) =
            (0..beside.len()).min_by_key(|&at| (growth[beside[at].0], beside[at].1))
        {
            let (qubit, _) = beside.swap_remove(at);
            order.push(qubit);
            for &next in &graph.neighbours[qubit] {
                growth[next] -= 2;
                if !std::mem::replace(&mut seen[next], true) {
                    beside.push((next, rank(next, order.len())));
                }
            }
        }
    }
    order
}

/// The number of ways to cross the frontier, summed along the order.
fn states(graph: &Graph, order: &[usize]) -> Option<usize> {
    let mut passed = vec![false; graph.size()];
    let mut width = 0;
    let after = |&qubit: &usize| {
        passed[qubit] = true;
        let behind = graph.neighbours[qubit].iter().filter(|&&q| passed[q]);
        width = width + graph.degree(qubit) - 2 * behind.count();
        (width <= SLOTS).then(|| 1 << width)
    };
    order.iter().map(after).sum()
}
