//! Disjoint layouts of one pattern, for copies of a circuit that share each shot.

use super::best::best;
use super::budget::Budget;
use super::problem::Problem;
use crate::control::{Result, Stop, ensure};

type Layout = Vec<u16>;

/// The tables of a [`Problem`], and what it costs for two copies to be neighbours.
pub struct Packing<'a> {
    pub qubits: usize,
    pub edges: &'a [[usize; 2]],
    pub arcs: &'a [[usize; 2]],
    pub wire_costs: &'a [f64],
    pub edge_costs: &'a [f64],
    /// For each arc: the cost of its tail being in one copy, and its head in another.
    pub border_costs: &'a [f64],
    /// The limit on each search for one layout.
    pub work: u64,
    pub stop: &'a Stop,
}

impl Packing<'_> {
    /// Adds the cheapest layout beside those `taken`, until there are `count` or none is found.
    pub fn cheapest(&self, taken: Vec<Layout>, count: usize) -> Result<Vec<Layout>> {
        self.check(&taken)?;
        self.grown(taken, count)
    }

    /// As [`Self::cheapest`], for when that leaves gaps too small to use.
    ///
    /// The chip is filled in the order of its qubits, whatever the costs. Each new layout then
    /// moves to the cheapest place that the others leave it.
    pub fn tightest(&self, taken: Vec<Layout>, count: usize) -> Result<Vec<Layout>> {
        self.check(&taken)?;
        let allowed_at = |cost: f64, price: f64| if cost.is_finite() { price } else { cost };
        let places = self.wire_costs.iter().enumerate();
        let by_number: Vec<_> = places
            .map(|(place, &cost)| allowed_at(cost, (place % self.qubits) as f64))
            .collect();
        let free: Vec<_> = self
            .edge_costs
            .iter()
            .map(|&c| allowed_at(c, 0.0))
            .collect();
        let in_order = Packing {
            wire_costs: &by_number,
            edge_costs: &free,
            border_costs: &vec![0.0; self.arcs.len()],
            ..*self
        };
        let fixed = taken.len();
        let mut layouts = in_order.grown(taken, count)?;
        for index in fixed..layouts.len() {
            let own = layouts.remove(index);
            let moved = self.beside(&layouts, &own)?;
            layouts.insert(index, moved.unwrap_or(own));
        }
        Ok(layouts)
    }

    fn wires(&self) -> usize {
        self.wire_costs.len() / self.qubits.max(1)
    }

    fn check(&self, taken: &[Layout]) -> Result<()> {
        let on_chip = |qubit: usize| qubit < self.qubits;
        ensure(
            self.qubits > 0
                && self.border_costs.len() == self.arcs.len()
                && self.arcs.iter().flatten().all(|&qubit| on_chip(qubit))
                && taken.iter().all(|layout| layout.len() == self.wires())
                && taken.iter().flatten().all(|&qubit| on_chip(qubit.into())),
            "the borders and the layouts must suit the chip",
        )
    }

    fn grown(&self, mut layouts: Vec<Layout>, count: usize) -> Result<Vec<Layout>> {
        while layouts.len() < count.min(self.qubits / self.wires().max(1))
            && let Some(next) = self.beside(&layouts, &[])?
        {
            layouts.push(next);
        }
        Ok(layouts)
    }

    /// The cheapest layout on the qubits that `others` leave. Unless empty, `start` is one to beat.
    fn beside(&self, others: &[Layout], start: &[u16]) -> Result<Option<Layout>> {
        let mut surcharges = vec![0.0; self.qubits];
        let mut taken = vec![false; self.qubits];
        for &qubit in others.iter().flatten() {
            taken[usize::from(qubit)] = true;
            surcharges[usize::from(qubit)] = f64::INFINITY;
        }
        for (&[tail, head], cost) in self.arcs.iter().zip(self.border_costs) {
            if taken[tail] != taken[head] {
                surcharges[if taken[tail] { head } else { tail }] += cost;
            }
        }
        let charged = self.wire_costs.iter().zip(surcharges.iter().cycle());
        let wire_costs: Vec<_> = charged.map(|(cost, more)| cost + more).collect();
        let problem = Problem::new(
            self.wires(),
            self.qubits,
            self.edges,
            self.arcs,
            &wire_costs,
            self.edge_costs,
        )?;
        let budget = Budget::new(self.stop, Some(self.work), None);
        let found = best(&problem, 1, false, start, &budget)?.rows.layouts;
        Ok((!found.is_empty()).then_some(found))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pairs on a line of qubits with these costs.
    fn pairs_on_a_line(costs: &[f64], border: f64, tight: bool) -> Vec<Layout> {
        let arcs: Vec<_> = (1..costs.len())
            .flat_map(|qubit| [[qubit - 1, qubit], [qubit, qubit - 1]])
            .collect();
        let packing = Packing {
            qubits: costs.len(),
            edges: &[[0, 1]],
            arcs: &arcs,
            wire_costs: &costs.repeat(2),
            edge_costs: &vec![0.0; arcs.len()],
            border_costs: &vec![border; arcs.len()],
            work: 1 << 20,
            stop: &Stop::default(),
        };
        let pack = if tight {
            Packing::tightest
        } else {
            Packing::cheapest
        };
        let mut layouts = pack(&packing, Vec::new(), 2).unwrap();
        layouts.iter_mut().for_each(|layout| layout.sort_unstable());
        layouts
    }

    #[test]
    fn a_costly_border_leaves_a_gap() {
        let costs = [0.0, 0.0, 1.0, 1.0, 2.0];
        assert_eq!(pairs_on_a_line(&costs, 0.1, false), [[0, 1], [2, 3]]);
        assert_eq!(pairs_on_a_line(&costs, 0.9, false), [[0, 1], [3, 4]]);
    }

    #[test]
    fn a_tight_packing_gives_up_the_best_layout_to_fit_more() {
        let costs = [1.0, 0.0, 0.0, 1.0];
        assert_eq!(pairs_on_a_line(&costs, 0.0, false), [[1, 2]]);
        assert_eq!(pairs_on_a_line(&costs, 0.0, true), [[0, 1], [2, 3]]);
    }

    #[test]
    fn a_dead_qubit_is_in_no_layout() {
        let costs = [0.0, f64::INFINITY, 0.0, 0.0, 1.0];
        assert_eq!(pairs_on_a_line(&costs, 0.0, true), [[2, 3]]);
    }
}
