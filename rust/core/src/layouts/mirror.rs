//! Walking only one of the two directions in which a chain can lie on the same qubits.
//!
//! The walk starts in the middle, so the choice of direction halves all its long branches.

use super::plan::Plan;
use super::problem::{Cost, Problem, allowed};

/// A step that costs something else when the chain is reversed.
struct Uneven {
    depth: usize,
    parent: Option<usize>,
    /// How much more, on each arc.
    extra: Vec<Cost>,
}

pub struct Mirror {
    /// The wire that each step places in the reversed layout.
    pub wires: Vec<usize>,
    uneven: Vec<Uneven>,
    /// How many of those come before each depth.
    before: Vec<usize>,
}

impl Mirror {
    /// `None` unless the pattern is a chain that is allowed backwards wherever it is forwards.
    pub fn new(problem: &Problem) -> Option<(Plan, Self)> {
        let (line, _) = problem.pattern.line().filter(|&(_, ring)| !ring)?;
        let mut image = vec![0; line.len()];
        for (&wire, &other) in line.iter().zip(line.iter().rev()) {
            image[wire] = other;
        }
        let middle = line.len() / 2;
        let mut plan = Plan::rooted(problem, Some(line[middle]));
        let depth_of = |wire| plan.steps.iter().position(|step| step.wire == wire);
        let pair = [line[middle - 1], image[line[middle - 1]]];
        let (first, second) = (depth_of(pair[0])?, depth_of(pair[1])?);
        let step = &mut plan.steps[first.max(second)];
        (step.twin, step.plain) = (Some(first.min(second)), false);

        let (mut uneven, mut before) = (Vec::new(), Vec::new());
        for (depth, step) in plan.steps.iter().enumerate() {
            before.push(uneven.len());
            let from = step.parent.map(|parent| plan.steps[parent].wire);
            let own = problem.step_costs(from, step.wire);
            let other = problem.step_costs(from.map(|wire| image[wire]), image[step.wire]);
            let both = || own.iter().zip(&other);
            if both().any(|(&a, &b)| allowed(a) != allowed(b)) {
                return None;
            }
            if own != other {
                uneven.push(Uneven {
                    depth,
                    parent: step.parent,
                    extra: both().map(|(a, b)| b - a).collect(),
                });
            }
        }
        let wires = plan.steps.iter().map(|step| image[step.wire]).collect();
        let mirror = Self {
            wires,
            uneven,
            before,
        };
        Some((plan, mirror))
    }

    /// Whether a layout may cost something else reversed.
    pub fn is_uneven(&self) -> bool {
        !self.uneven.is_empty()
    }

    /// How much more a layout costs reversed. `sums` carries over what is known of the `shared`
    /// steps that it has in common with the layout before it.
    #[inline]
    pub fn extra(&self, plan: &Plan, qubits: &[u16], shared: usize, sums: &mut Vec<Cost>) -> Cost {
        sums.truncate(self.before[shared]);
        let mut sum = sums.last().copied().unwrap_or(0);
        for step in &self.uneven[sums.len()..] {
            let qubit = usize::from(qubits[step.depth]);
            let arc = match step.parent {
                Some(parent) => plan.chip.arc(qubits[parent].into(), qubit),
                None => Some(plan.chip.entries().start + qubit),
            };
            sum += arc.map_or(0, |arc| step.extra[arc]);
            sums.push(sum);
        }
        sum
    }
}
