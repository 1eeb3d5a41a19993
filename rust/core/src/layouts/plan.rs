//! A problem as a sequence of steps, each of which places one wire.
//!
//! The steps form a spanning forest of the pattern. A step chooses an arc that leaves its
//! parent's qubit; the first step of a component chooses an entry arc.

use std::cmp::Reverse;
use std::ops::Range;

use super::chip::Chip;
use super::graph::{FAR, Survey};
use super::order::{Visit, visits};
use super::problem::{Cost, NEVER, Problem, add, allowed};

/// A pattern edge outside the forest, back to an earlier step.
#[derive(PartialEq)]
pub struct Closure {
    /// How many steps back its other end is.
    pub back: usize,
    pub costs: Vec<Cost>,
}

#[derive(Default)]
pub struct Step {
    pub wire: usize,
    pub parent: Option<usize>,
    pub children: Vec<usize>,
    /// The parent's next child or, for a root, the next root.
    pub sibling: Option<usize>,
    /// The cost, on each arc, of the wire and of the edge to its parent.
    pub costs: Vec<Cost>,
    pub closures: Vec<Closure>,
    /// The least that the closures can cost on each qubit. Empty without closures.
    pub floor: Vec<Cost>,
    /// Earlier steps, and the distances within which this one must stay of them.
    pub anchors: Vec<(usize, usize)>,
    /// An interchangeable step, such as the root of an equal component. Its qubit must be lower.
    pub twin: Option<usize>,
    /// Whether any free qubit at the end of an allowed arc will do.
    pub plain: bool,
}

pub struct Plan {
    pub chip: Chip,
    pub steps: Vec<Step>,
    pub components: Vec<Range<usize>>,
    /// The steps from here on place wires that have no edge.
    pub first_loner: usize,
    /// Between each two qubits, capped at 255. Empty if the pattern has no cycle.
    distances: Vec<u8>,
}

/// The steps taken so far. Going back needs no undoing: later entries are just ignored.
#[derive(Clone)]
pub struct Path {
    pub arcs: Vec<u32>,
    pub qubits: Vec<u16>,
    /// The step that last took each qubit.
    taker: Vec<u16>,
}

impl Path {
    pub fn new(plan: &Plan) -> Self {
        let steps = plan.steps.len();
        let taker = vec![0; plan.chip.size + 1];
        Self {
            arcs: vec![0; steps],
            qubits: vec![u16::MAX; steps],
            taker,
        }
    }

    #[inline]
    pub fn place(&mut self, chip: &Chip, depth: usize, arc: u32) {
        self.arcs[depth] = arc;
        self.occupy(depth, chip.head(arc as usize));
    }

    /// As [`Self::place`], for a search that never asks for the arcs.
    #[inline]
    pub fn occupy(&mut self, depth: usize, qubit: usize) {
        self.qubits[depth] = qubit as u16;
        self.taker[qubit] = depth as u16;
    }

    #[inline]
    pub fn qubit(&self, depth: usize) -> usize {
        usize::from(self.qubits[depth])
    }

    /// Whether the first `depth` steps leave `qubit` free.
    #[inline]
    pub fn is_free(&self, qubit: usize, depth: usize) -> bool {
        let taker = usize::from(self.taker[qubit]);
        (taker >= depth) | (self.qubit(taker) != qubit)
    }

    /// The set of qubits that the first `depth` steps take, as bits.
    pub fn taken(&self, depth: usize) -> Vec<u64> {
        let mut words = vec![0; self.taker.len().div_ceil(64)];
        for &qubit in &self.qubits[..depth] {
            words[usize::from(qubit / 64)] |= 1 << (qubit % 64);
        }
        words
    }
}

impl Plan {
    pub fn new(problem: &Problem) -> Self {
        Self::rooted(problem, None)
    }

    /// A connected pattern may be given the wire to place first.
    pub fn rooted(problem: &Problem, root: Option<usize>) -> Self {
        let (pattern, device) = (&problem.pattern, &problem.device);
        let parts = pattern.components();
        let mut wire_girths = vec![FAR; pattern.size()];
        let mut qubit_girths = vec![FAR; device.size()];
        let mut distances = Vec::new();
        if parts.iter().any(|part| pattern.has_cycle(&part.reached)) {
            wire_girths = (0..pattern.size())
                .map(|wire| pattern.survey(wire).girth)
                .collect();
            for (qubit, girth) in qubit_girths.iter_mut().enumerate() {
                let survey = device.survey(qubit);
                distances.extend(survey.distances.iter().map(|&far| far.min(255) as u8));
                *girth = survey.girth;
            }
        }
        let regions = device.components();
        let component = |part: &Survey| {
            let hosts: Vec<_> = regions.iter().map(|region| region.hosts(part)).collect();
            let step = |(depth, visit): (usize, Visit)| {
                let (wire, mut costs) = (visit.wire, vec![NEVER; device.size() + 1]);
                for &qubit in hosts.iter().flat_map(|sides| &sides[part.side(wire)]) {
                    if device.degree(qubit) >= pattern.degree(wire)
                        && qubit_girths[qubit] <= wire_girths[wire]
                    {
                        costs[qubit] = problem.wire_costs[wire][qubit];
                    }
                }
                (depth, visit, costs)
            };
            let visits = visits(pattern, &part.reached, &wire_girths, root);
            let wires: Vec<usize> = visits.iter().map(|visit| visit.wire).collect();
            let priced = visits.into_iter().enumerate().map(step);
            priced
                .map(|(depth, visit, costs)| Step::new(problem, &wires[..depth], visit, &costs))
                .collect::<Vec<_>>()
        };
        let mut components: Vec<Vec<Step>> = parts.iter().map(component).collect();
        // The largest and the costliest go first, which also brings equal ones together.
        components.sort_by_cached_key(|steps| {
            let costs = steps
                .iter()
                .flat_map(|step| &step.costs)
                .filter(|&&cost| allowed(cost));
            Reverse((
                steps.len(),
                costs.map(|&cost| i128::from(cost.abs())).sum::<i128>(),
            ))
        });
        Self::join(problem.chip.clone(), components, distances)
    }

    fn join(chip: Chip, parts: Vec<Vec<Step>>, distances: Vec<u8>) -> Self {
        let first_loner = parts.iter().map(Vec::len).filter(|&size| size > 1).sum();
        let mut steps: Vec<Step> = Vec::new();
        let mut components: Vec<Range<usize>> = Vec::new();
        for part in parts {
            let root = steps.len();
            if let Some(previous) = components.last() {
                steps[previous.start].sibling = Some(root);
            }
            components.push(root..root + part.len());
            for mut step in part {
                let depth = steps.len();
                step.anchors
                    .iter_mut()
                    .for_each(|(anchor, _)| *anchor += root);
                step.parent = step.parent.map(|parent| parent + root);
                if let Some(parent) = step.parent {
                    if let Some(&elder) = steps[parent].children.last() {
                        steps[elder].sibling = Some(depth);
                    }
                    steps[parent].children.push(depth);
                }
                steps.push(step);
            }
        }
        Self {
            chip,
            steps,
            components,
            first_loner,
            distances,
        }
    }

    /// The arcs among which a step chooses.
    #[inline]
    pub fn choices(&self, step: &Step, path: &Path) -> Range<usize> {
        let entries = self.chip.entries();
        match (step.parent, step.twin) {
            (Some(parent), None) => self.chip.leaving(path.qubit(parent)),
            (Some(parent), Some(twin)) => {
                let arcs = self.chip.leaving(path.qubit(parent));
                let heads = &self.chip.heads[arcs.clone()];
                arcs.start + heads.partition_point(|&head| head <= path.qubits[twin])..arcs.end
            }
            (None, Some(twin)) => entries.start + path.qubit(twin) + 1..entries.end,
            (None, None) => entries,
        }
    }

    /// The cost of a step's closures on `qubit`, or `None` if its cycles cannot close there.
    #[inline]
    pub fn closing(&self, depth: usize, qubit: usize, path: &Path) -> Option<Cost> {
        let step = &self.steps[depth];
        for &(anchor, reach) in &step.anchors {
            if usize::from(self.distances[path.qubit(anchor) * self.chip.size + qubit]) > reach {
                return None;
            }
        }
        step.closures.iter().try_fold(0, |total, closure| {
            let cost = closure.costs[self.chip.arc(path.qubit(depth - closure.back), qubit)?];
            allowed(cost).then_some(total + cost)
        })
    }

    /// Calls `take` with each arc that the step at `depth` can take, and what it costs.
    #[inline]
    pub fn each_move(&self, depth: usize, path: &Path, mut take: impl FnMut(usize, Cost)) -> u64 {
        let step = &self.steps[depth];
        let choices = self.choices(step, path);
        for arc in choices.clone() {
            let qubit = self.chip.head(arc);
            if allowed(step.costs[arc])
                && path.is_free(qubit, depth)
                && let Some(closing) = self.closing(depth, qubit, path)
            {
                take(arc, step.costs[arc] + closing);
            }
        }
        (1 + choices.len() * (1 + step.closures.len())) as u64
    }

    /// The qubit of each wire, from the qubit of each step.
    pub fn layout(&self, qubits: &[u16]) -> Vec<u16> {
        let mut layout = vec![0; self.steps.len()];
        for (step, &qubit) in self.steps.iter().zip(qubits) {
            layout[step.wire] = qubit;
        }
        layout
    }
}

impl Step {
    /// `earlier` lists the wires of the component that come before this one.
    fn new(problem: &Problem, earlier: &[usize], mut visit: Visit, on_qubit: &[Cost]) -> Self {
        let (chip, wire) = (&problem.chip, visit.wire);
        let parent = visit.placed.pop();
        let mut costs = vec![NEVER; chip.arcs()];
        if let Some(parent) = parent {
            for (arc, edge) in problem
                .arc_costs(earlier[parent], wire)
                .into_iter()
                .enumerate()
            {
                costs[arc] = add(edge, on_qubit[chip.head(arc)]);
            }
        } else {
            costs[chip.entries()].copy_from_slice(&on_qubit[..chip.size]);
        }
        let closure = |&other: &usize| Closure {
            back: earlier.len() - other,
            costs: problem.arc_costs(earlier[other], wire),
        };
        let closures: Vec<Closure> = visit.placed.iter().map(closure).collect();
        let least = |qubit| {
            let each = closures.iter().map(|closure| {
                let arriving = chip.back[chip.leaving(qubit)].iter();
                arriving
                    .map(|&arc| closure.costs[arc as usize])
                    .fold(NEVER, Cost::min)
            });
            each.fold(0, add)
        };
        let floor = if closures.is_empty() {
            vec![]
        } else {
            (0..chip.size).map(least).collect()
        };
        let plain = closures.is_empty() && visit.anchors.is_empty();
        let anchors = visit.anchors;
        Self {
            wire,
            parent,
            costs,
            closures,
            floor,
            anchors,
            plain,
            ..Self::default()
        }
    }
}
