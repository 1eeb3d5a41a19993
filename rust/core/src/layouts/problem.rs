//! A pattern, a chip, and the cost of every way to put a part of one on the other.

use super::chip::Chip;
use super::graph::Graph;
use crate::control::{Result, ensure};

/// Costs are fixed-point, so that sums do not depend on their order and ties are exact.
pub type Cost = i64;

/// The cost of a forbidden placement.
pub const NEVER: Cost = 1 << 61;
/// No layout's cost is larger than two to this power.
pub const COST_BITS: i32 = 56;
const MAX_TABLE: usize = 1 << 27;

#[inline]
pub fn allowed(cost: Cost) -> bool {
    cost < NEVER / 2
}

#[inline]
pub fn add(a: Cost, b: Cost) -> Cost {
    if allowed(a + b) { a + b } else { NEVER }
}

/// Layouts, row after row, and their costs.
#[derive(Default)]
pub struct Rows {
    pub layouts: Vec<u16>,
    pub costs: Vec<f64>,
}

pub struct Problem {
    pub(super) pattern: Graph,
    pub(super) device: Graph,
    pub(super) chip: Chip,
    /// The cost of each wire on each qubit.
    pub(super) wire_costs: Vec<Vec<Cost>>,
    edges: Vec<[usize; 2]>,
    /// The cost of each edge on each arc, with its first wire on the tail.
    edge_costs: Vec<Vec<Cost>>,
    /// The real value of one step of [`Cost`].
    pub(super) unit: f64,
    /// Every layout costs less than this.
    pub(super) ceiling: Cost,
}

impl Problem {
    /// `wire_costs` is wires × qubits, and `edge_costs` is edges × arcs. Costs may have either
    /// sign; +∞ forbids a placement. `edges` must ascend, each with its lower wire first.
    pub fn new(
        wires: usize,
        qubits: usize,
        edges: &[[usize; 2]],
        arcs: &[[usize; 2]],
        wire_costs: &[f64],
        edge_costs: &[f64],
    ) -> Result<Self> {
        ensure(
            (1..=qubits).contains(&wires),
            "there must be from one wire to one per qubit",
        )?;
        ensure(qubits <= 1 << 14, "the device has over 16,384 qubits")?;
        ensure(
            edges.iter().all(|&[a, b]| a < b && b < wires),
            "an edge is out of range",
        )?;
        ensure(edges.is_sorted_by(|a, b| a < b), "edges must ascend")?;
        ensure(
            arcs.iter().all(|&[a, b]| a != b && a.max(b) < qubits),
            "an arc is out of range",
        )?;
        ensure(
            wire_costs.len() == wires * qubits,
            "wire costs have the wrong shape",
        )?;
        ensure(
            edge_costs.len() == edges.len() * arcs.len(),
            "edge costs have the wrong shape",
        )?;
        let wire_rows = || wire_costs.chunks(qubits);
        let edge_rows = || (0..edges.len()).map(|e| &edge_costs[e * arcs.len()..][..arcs.len()]);
        let valid = wire_costs
            .iter()
            .chain(edge_costs)
            .all(|&cost| cost > f64::NEG_INFINITY);
        ensure(valid, "a cost is NaN or minus infinity")?;

        let largest = |row: &[f64]| {
            let sizes = row
                .iter()
                .map(|cost| if cost.is_finite() { cost.abs() } else { 0.0 });
            sizes.fold(0.0, |a, b| if b > a { b } else { a })
        };
        let reach: f64 = wire_rows().chain(edge_rows()).map(largest).sum();
        ensure(reach < 1e300, "the costs are too large to add up")?;
        let unit = 2f64.powi(reach.max(1e-200).log2().ceil() as i32 - COST_BITS);
        let scale = unit.recip();
        let fixed = |cost: f64| {
            if cost.is_finite() {
                (cost * scale) as Cost
            } else {
                NEVER
            }
        };

        let usable = |&arc: &usize| edge_rows().any(|row| row[arc].is_finite());
        let device = Graph::new(qubits, (0..arcs.len()).filter(usable).map(|arc| arcs[arc]));
        let table = qubits * Chip::width_of(&device) * wires.max(edges.len());
        ensure(
            table <= MAX_TABLE,
            "the circuit and the device have too many edges",
        )?;
        let chip = Chip::new(&device);
        let places: Vec<_> = arcs
            .iter()
            .map(|&[tail, head]| chip.arc(tail, head))
            .collect();
        let on_chip = |row: &[f64]| {
            let mut costs = vec![NEVER; chip.back.len()];
            for (place, &cost) in places.iter().zip(row) {
                if let Some(arc) = *place {
                    costs[arc] = fixed(cost);
                }
            }
            costs
        };
        Ok(Self {
            pattern: Graph::new(wires, edges.iter().copied()),
            device,
            wire_costs: wire_rows()
                .map(|row| row.iter().map(|&c| fixed(c)).collect())
                .collect(),
            edges: edges.to_vec(),
            edge_costs: edge_rows().map(on_chip).collect(),
            chip,
            unit,
            ceiling: fixed(reach * (1.0 + 1e-9)) + 1,
        })
    }

    pub fn wires(&self) -> usize {
        self.pattern.size()
    }

    /// The cost on each arc of the edge between two wires, with the lower one on the tail.
    pub(super) fn costs_between(&self, a: usize, b: usize) -> &Vec<Cost> {
        &self.edge_costs[self
            .edges
            .partition_point(|&edge| edge < [a.min(b), a.max(b)])]
    }

    /// The cost of the edge between two wires, where `layout` puts them.
    pub(super) fn edge_cost(&self, a: usize, b: usize, layout: &[u16]) -> Cost {
        let arc = self
            .chip
            .arc(layout[a.min(b)].into(), layout[a.max(b)].into());
        arc.map_or(NEVER, |arc| self.costs_between(a, b)[arc])
    }

    /// The cost on each arc of the edge between two wires, with `from` on the tail.
    pub(super) fn arc_costs(&self, from: usize, to: usize) -> Vec<Cost> {
        let costs = self.costs_between(from, to);
        if from < to {
            costs.clone()
        } else {
            self.chip
                .back
                .iter()
                .map(|&back| costs[back as usize])
                .collect()
        }
    }

    /// The cost on each arc of a wire and of its edge `from` another; without one, of entering.
    pub(super) fn step_costs(&self, from: Option<usize>, wire: usize) -> Vec<Cost> {
        let mut costs = vec![NEVER; self.chip.arcs()];
        match from {
            Some(from) => {
                costs[..self.chip.back.len()].copy_from_slice(&self.arc_costs(from, wire))
            }
            None => costs[self.chip.entries()].fill(0),
        }
        for (cost, &head) in costs.iter_mut().zip(&self.chip.heads) {
            let own = self.wire_costs[wire].get(usize::from(head));
            *cost = add(*cost, *own.unwrap_or(&NEVER));
        }
        costs
    }

    /// Whether each wire has a qubit of its own.
    pub(super) fn is_layout(&self, layout: &[u16]) -> bool {
        let mut free = vec![true; self.chip.size];
        let mut take = |qubit: u16| free.get_mut(usize::from(qubit)).is_some_and(std::mem::take);
        layout.len() == self.wires() && layout.iter().all(|&qubit| take(qubit))
    }

    pub(super) fn cost(&self, layout: &[u16]) -> Cost {
        let qubit = |wire: usize| usize::from(layout[wire]);
        let wires = self
            .wire_costs
            .iter()
            .enumerate()
            .map(|(wire, costs)| costs[qubit(wire)]);
        let edges = self
            .edges
            .iter()
            .zip(&self.edge_costs)
            .map(|(&[a, b], costs)| {
                self.chip
                    .arc(qubit(a), qubit(b))
                    .map_or(NEVER, |arc| costs[arc])
            });
        wires.chain(edges).fold(0, add)
    }

    pub(super) fn rows(&self, found: impl IntoIterator<Item = (Cost, Vec<u16>)>) -> Rows {
        let mut rows = Rows::default();
        for (cost, layout) in found {
            rows.layouts.extend(layout);
            rows.costs.push(cost as f64 * self.unit);
        }
        rows
    }
}
