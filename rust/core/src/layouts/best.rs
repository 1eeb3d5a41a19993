//! The cheapest `k` layouts, exactly.
//!
//! Most searches end in a first short dive. One that does not starts again, with tighter bounds
//! and better layouts to beat, and with more effort spent on both each time. For a chain or
//! a ring, a sweep of the chip gets its turn before each new start.

use rayon::prelude::*;

use super::beam::scout;
use super::bounds::Bounds;
use super::budget::Budget;
use super::dive::{Dive, Leaders, Tree};
use super::frontier::Frontier;
use super::penalties::Penalties;
use super::plan::{Path, Plan};
use super::polish::polish;
use super::problem::{Cost, NEVER, Problem, Rows, allowed};
use super::symmetry::Symmetry;
use crate::control::{Error, Result, ensure};

/// Dives advance in step and share their finds only between turns. Their number is fixed, so
/// the answer does not depend on the number of threads.
const DIVES: usize = 16;
const TURN: u64 = 1 << 15;
const GLANCE: u64 = 1 << 14;
/// The most work that a sweep may spend on pricing the lines that it finds.
const SWEEP_QUOTA: u64 = 1 << 29;

struct Attempt {
    tuning_rounds: u32,
    beam_width: usize,
    work: u64,
}

const ATTEMPTS: [Attempt; 5] = [
    Attempt {
        tuning_rounds: 0,
        beam_width: 0,
        work: GLANCE,
    },
    Attempt {
        tuning_rounds: 0,
        beam_width: 0,
        work: 1 << 18,
    },
    Attempt {
        tuning_rounds: 60,
        beam_width: 1 << 8,
        work: 1 << 22,
    },
    Attempt {
        tuning_rounds: 300,
        beam_width: 1 << 11,
        work: 1 << 25,
    },
    Attempt {
        tuning_rounds: 1000,
        beam_width: 1 << 15,
        work: u64::MAX,
    },
];

pub struct Best {
    pub rows: Rows,
    /// Whether the rows are proven to be the cheapest.
    pub complete: bool,
    /// No layout costs less. Infinite if there is none.
    pub floor: f64,
}

/// With `any`, the search ends at the first layouts that it finds. Unless `start` is empty,
/// it is a layout to beat.
pub fn best(
    problem: &Problem,
    k: usize,
    any: bool,
    start: &[u16],
    budget: &Budget,
) -> Result<Best> {
    ensure(k > 0, "k must be positive")?;
    ensure(
        start.is_empty() || (k == 1 && problem.is_layout(start)),
        "bad layout to start from",
    )?;
    let mut plan = Plan::new(problem);
    let symmetry = Symmetry::reduce(&mut plan, false);
    let plain = Bounds::new(&plan);
    plain.prune(&mut plan);
    let mut leaders = Leaders::new(k, problem.ceiling);
    if !start.is_empty() {
        leaders.offer(problem.cost(start), start.to_vec());
    }
    let mut penalties = None;
    // No layout that has not been seen costs less than this.
    let mut floor = plain.total();
    let settled = |leaders: &Leaders| any && !leaders.found.is_empty();
    let is_over = |floor: Cost, leaders: &Leaders| -> Result<bool> {
        Ok(floor >= leaders.cutoff
            || settled(leaders)
            || (budget.spent() > 0 && !budget.spend(0)?))
    };
    let mut frontier = None;
    for attempt in &ATTEMPTS {
        if attempt.work > GLANCE
            && !is_over(floor, &leaders)?
            && let Some(frontier) = frontier.get_or_insert_with(|| Frontier::new(problem))
        {
            let quota = attempt.work.min(SWEEP_QUOTA);
            floor = floor.max(frontier.search(quota, &mut leaders, settled, budget)?);
        }
        if is_over(floor, &leaders)? {
            break;
        }
        let mut tree = Tree {
            plan: &plan,
            bounds: [&plain; 2],
        };
        if attempt.beam_width > 0 {
            let penalties = penalties.get_or_insert_with(|| Penalties::new(&plan, &plain));
            let goal = goal(problem, plain.total(), &leaders);
            penalties.tune(&plan, goal, leaders.cutoff, attempt.tuning_rounds, budget)?;
            tree.bounds[1] = &penalties.bounds;
            let width = attempt.beam_width * 4 / plan.chip.width.max(4);
            scout(tree, width, None, &mut leaders, budget)?;
            for toll in tolls(&plan, plain.total()) {
                if !settled(&leaders) {
                    scout(tree, width / 16, Some(toll), &mut leaders, budget)?;
                }
            }
            if let Some((_, layout)) = leaders.found.first().filter(|_| !any) {
                let layout = polish(problem, layout.clone(), budget)?;
                leaders.offer(problem.cost(&layout), layout);
            }
        }
        let dives = if attempt.beam_width > 0 && plan.components.len() == 1 {
            DIVES
        } else {
            1
        };
        floor = floor.max(exhaust(
            tree,
            dives,
            attempt.work,
            &mut leaders,
            settled,
            budget,
        )?);
    }
    conclude(problem, &symmetry, leaders, k, floor, budget)
}

/// As [`best`] for a chain or a ring, by sweeps alone. Small problems reach them in no other way.
pub fn best_by_sweeps(problem: &Problem, k: usize, budget: &Budget) -> Result<Best> {
    let mut leaders = Leaders::new(k, problem.ceiling);
    let mut frontier = Frontier::new(problem)
        .ok_or_else(|| Error::Invalid("the pattern or the chip does not suit a sweep".into()))?;
    let floor = frontier.search(SWEEP_QUOTA, &mut leaders, |_| false, budget)?;
    conclude(problem, &Symmetry::default(), leaders, k, floor, budget)
}

/// No layout that has not been seen costs less than `floor`.
fn conclude(
    problem: &Problem,
    symmetry: &Symmetry,
    leaders: Leaders,
    k: usize,
    floor: Cost,
    budget: &Budget,
) -> Result<Best> {
    let complete = floor >= leaders.cutoff;
    let unseen = if complete { NEVER } else { floor };
    let floor = leaders
        .found
        .first()
        .map_or(unseen, |first| first.0.min(unseen));
    Ok(Best {
        rows: problem.rows(symmetry.restore(problem, leaders.found, k, budget)?),
        complete,
        floor: if allowed(floor) {
            floor as f64 * problem.unit
        } else {
            f64::INFINITY
        },
    })
}

/// What to charge for a coupler on the border, if the pattern crowds a square lattice.
/// On sparser chips the bounds steer well enough alone.
fn tolls(plan: &Plan, total: Cost) -> Vec<Cost> {
    if plan.chip.width != 4 || 2 * plan.first_loner < plan.chip.size {
        return Vec::new();
    }
    let per_wire = (total.abs() / plan.steps.len() as Cost).max(1 << 10);
    vec![per_wire / 16, per_wire / 4, per_wire]
}

/// Where to aim the bound next: a little higher, but not past a layout that is known.
fn goal(problem: &Problem, plain: Cost, leaders: &Leaders) -> impl Fn(Cost) -> Cost + use<> {
    let known = leaders.found.first().map_or(NEVER, |first| first.0);
    let reach = (plain.abs() / 4).max(problem.ceiling / 100).max(1 << 20);
    move |bound| known.min(bound + reach)
}

/// Searches the tree for about `work`. Returns the lowest bound among the nodes left waiting.
fn exhaust(
    tree: Tree,
    width: usize,
    work: u64,
    leaders: &mut Leaders,
    settled: impl Fn(&Leaders) -> bool,
    budget: &Budget,
) -> Result<Cost> {
    let mut dives = vec![Dive::new(Path::new(tree.plan), tree.root())];
    let mut done = 0;
    while !dives.is_empty() && done < work && !settled(leaders) {
        while dives.len() < width
            && let Some(busiest) = dives.iter_mut().max_by_key(|dive| dive.stack.len())
            && busiest.stack.len() > 1
        {
            let half = busiest.split();
            dives.push(half);
        }
        let advance = |dive: &mut Dive| {
            let mut finds = leaders.fork();
            (dive.advance(tree, &mut finds, TURN.min(work)), finds)
        };
        let turns: Vec<_> = match dives.as_mut_slice() {
            [only] => vec![advance(only)],
            several => several.par_iter_mut().map(advance).collect(),
        };
        let spent = turns.iter().map(|turn| turn.0).sum();
        for (cost, layout) in turns.into_iter().flat_map(|turn| turn.1.found) {
            leaders.offer(cost, layout);
        }
        dives.retain(|dive| !dive.stack.is_empty());
        done += spent;
        if !budget.spend(spent)? {
            break;
        }
    }
    Ok(dives
        .iter()
        .flat_map(|dive| &dive.stack)
        .map(|node| node.bound())
        .fold(NEVER, Cost::min))
}
