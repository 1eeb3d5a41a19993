//! A chain or a ring, priced as if it did not matter which of its wires goes where.

use crate::layouts::dive::Leaders;
use crate::layouts::problem::{Cost, NEVER, Problem, add, allowed};

/// A layout costs at least `fixed` plus the prices of its qubits and couplers, none of which is
/// negative. It costs just that if all inner wires are alike, and both ends, and all edges.
pub struct Line {
    /// In their order along the line.
    pub wires: Vec<usize>,
    pub ring: bool,
    pub fixed: Cost,
    pub inner: Vec<Cost>,
    pub end: Vec<Cost>,
    /// For each arc; the same both ways.
    pub coupler: Vec<Cost>,
}

impl Line {
    pub fn new(problem: &Problem) -> Option<Self> {
        let (wires, ring) = problem.pattern.line()?;
        let (chip, size) = (&problem.chip, wires.len());
        let (mut inner, mut end) = (vec![NEVER; chip.size], vec![NEVER; chip.size]);
        let mut coupler = vec![NEVER; chip.back.len()];
        let mut fixed = 0;
        for (position, &wire) in wires.iter().enumerate() {
            let is_end = problem.pattern.degree(wire) == 1;
            let prices = if is_end { &mut end } else { &mut inner };
            fixed = add(fixed, lower(prices, &problem.wire_costs[wire]));
            if ring || position + 1 < size {
                let costs = problem.costs_between(wire, wires[(position + 1) % size]);
                fixed = add(fixed, lower(&mut coupler, costs));
            }
        }
        for (arc, &back) in chip.back.iter().enumerate() {
            coupler[arc] = coupler[arc].min(coupler[back as usize]);
        }
        Some(Self {
            wires,
            ring,
            fixed,
            inner,
            end,
            coupler,
        })
    }

    /// How many ends it has.
    pub fn ends(&self) -> u8 {
        if self.ring { 0 } else { 2 }
    }

    /// Whether the prices account for most of what an allowed layout costs.
    pub fn explains(&self, problem: &Problem, layout: &[u16]) -> bool {
        let size = self.wires.len();
        let qubit = |position: usize| usize::from(layout[self.wires[position % size]]);
        let on_qubits = (0..size).map(|position| {
            let is_end = problem.pattern.degree(self.wires[position]) == 1;
            (if is_end { &self.end } else { &self.inner })[qubit(position)]
        });
        let on_couplers = (0..size - usize::from(!self.ring))
            .filter_map(|position| problem.chip.arc(qubit(position), qubit(position + 1)))
            .map(|arc| self.coupler[arc]);
        let priced = on_qubits.chain(on_couplers).fold(0, add);
        priced >= (problem.cost(layout) - self.fixed) / 8 * 7
    }

    /// Offers every way to lay the wires along `qubits`. Returns the work done.
    pub fn offer(&self, problem: &Problem, mut qubits: Vec<u16>, leaders: &mut Leaders) -> u64 {
        let size = qubits.len();
        let turns = if self.ring { size } else { 1 };
        let mut layout = vec![0; size];
        for _direction in 0..2 {
            for _ in 0..turns {
                for (&wire, &qubit) in self.wires.iter().zip(&qubits) {
                    layout[wire] = qubit;
                }
                leaders.offer(problem.cost(&layout), layout.clone());
                qubits.rotate_left(usize::from(self.ring));
            }
            qubits.reverse();
        }
        (2 * turns * size) as u64
    }
}

/// Lowers `prices` to what `costs` exceed their least by, and returns that least.
fn lower(prices: &mut [Cost], costs: &[Cost]) -> Cost {
    let least = costs.iter().copied().fold(NEVER, Cost::min);
    for (price, &cost) in prices.iter_mut().zip(costs) {
        if allowed(cost) {
            *price = (*price).min(cost - least);
        }
    }
    least
}
