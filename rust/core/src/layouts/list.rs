//! Counting, listing and streaming all layouts.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use super::budget::Budget;
use super::mirror::Mirror;
use super::plan::Plan;
use super::problem::{Cost, Problem, Rows};
use super::ranking::rank;
use super::symmetry::Symmetry;
use super::walk::{Prefix, Walk, pruned_plan};
use crate::control::{Result, Stop, ensure};

const TURN: u64 = 1 << 16;
/// How many rows are fetched into the cache at once.
const AHEAD: usize = 128;
const PAGE: usize = 4096;
/// Allocators keep what is freed in small pieces, but hand a block of this size back to the system.
/// Only the pages that are written take memory.
const LARGE_BYTES: usize = 1 << 25;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Outcome {
    Complete,
    OutOfBudget,
    TooMany,
}

/// Walks all tasks in parallel, each into its own `T`, until more than `most` layouts are seen.
/// What `keep` makes of each `T`, as its task ends, is returned.
fn walk_all<T: Default, K: Send>(
    plan: &Plan,
    most: u64,
    budget: &Budget,
    visit: impl Fn(&mut T, Cost, &[u16], usize) + Sync,
    keep: impl Fn(T) -> K + Sync,
) -> Result<(Vec<K>, u64, Outcome)> {
    let seen = AtomicU64::new(0);
    let task = |prefix: &Prefix| {
        let (mut walk, mut gathered) = (Walk::new(plan, prefix), T::default());
        let mut work = 0;
        while !walk.is_done() && budget.spend(work)? && seen.load(Ordering::Relaxed) <= most {
            let mut count = 0;
            work = walk.advance(plan, TURN, |cost, qubits, shared| {
                visit(&mut gathered, cost, qubits, shared);
                count += 1;
                true
            });
            seen.fetch_add(count, Ordering::Relaxed);
        }
        budget.spend(work)?;
        Ok((keep(gathered), walk.is_done()))
    };
    let tasks = Prefix::tasks(plan);
    let results: Vec<_> = tasks
        .par_iter()
        .with_max_len(1)
        .map(task)
        .collect::<Result<_>>()?;
    let seen = seen.into_inner();
    let outcome = if seen > most {
        Outcome::TooMany
    } else if results.iter().all(|result| result.1) && !budget.is_overworked() {
        Outcome::Complete
    } else {
        Outcome::OutOfBudget
    };
    Ok((
        results.into_iter().map(|result| result.0).collect(),
        seen,
        outcome,
    ))
}

/// The number of layouts is the product of `factors`; unless complete, it is at least that.
pub struct Count {
    pub factors: Vec<u64>,
    pub outcome: Outcome,
}

/// Counts until there are more than `most`. It is quickest when all allowed costs are equal.
pub fn count(problem: &Problem, most: f64, budget: &Budget) -> Result<Count> {
    let mut plan = Plan::new(problem);
    let mut factors = Symmetry::reduce(&mut plan, true).factors;
    let most = most
        / factors
            .iter()
            .map(|&factor| factor as f64)
            .product::<f64>()
            .min(f64::MAX);
    let (_, seen, outcome) = walk_all(
        &pruned_plan(plan),
        most as u64,
        budget,
        |(): &mut (), _, _, _| (),
        |()| (),
    )?;
    factors.push(seen);
    Ok(Count { factors, outcome })
}

/// The layouts of one task. Each is stored as the number of steps that it shares with the one
/// before, then its other qubits: a few numbers in place of a row.
#[derive(Default)]
struct Trail<Q> {
    costs: Vec<Cost>,
    changes: Vec<Q>,
    extras: Vec<Cost>,
}

/// Where one task's trail lies among all of them.
struct Span {
    costs: Range<usize>,
    changes: Range<usize>,
}

impl<Q: Copy> Trail<Q> {
    fn large() -> Self {
        Self {
            costs: Vec::with_capacity(LARGE_BYTES / size_of::<Cost>()),
            changes: Vec::with_capacity(LARGE_BYTES / size_of::<Q>()),
            extras: Vec::new(),
        }
    }

    fn append(&mut self, other: &Self) -> Span {
        let (costs, changes) = (self.costs.len(), self.changes.len());
        self.costs.extend_from_slice(&other.costs);
        self.changes.extend_from_slice(&other.changes);
        Span {
            costs: costs..self.costs.len(),
            changes: changes..self.changes.len(),
        }
    }
}

/// A number that holds any qubit of the chip.
pub trait Qubit: Copy + Default + Into<usize> + Send + Sync {
    fn narrow(qubit: u16) -> Self;
}

impl Qubit for u8 {
    fn narrow(qubit: u16) -> Self {
        qubit as u8
    }
}

impl Qubit for u16 {
    fn narrow(qubit: u16) -> Self {
        qubit
    }
}

/// All layouts, found but not yet written out.
pub struct Listing<Q> {
    trails: Trail<Q>,
    /// In the order of the tasks, whichever ended first.
    spans: Vec<Span>,
    /// The wire of each step: once, or twice if each layout stands for its reversal too.
    readings: Vec<Vec<usize>>,
    /// How many rows have one cost in the trails, and so stay together.
    together: usize,
    unit: f64,
    pub size: usize,
    pub outcome: Outcome,
}

impl<Q: Qubit> Listing<Q> {
    /// The listing is empty if there are more than `most` layouts.
    pub fn new(problem: &Problem, most: u32, budget: &Budget) -> Result<Self> {
        let highest = problem.chip.size - 1;
        ensure(
            Q::narrow(highest as u16).into() == highest,
            "too many qubits for the type",
        )?;
        let (plan, mirror) = Mirror::new(problem).unzip();
        let plan = pruned_plan(plan.unwrap_or_else(|| Plan::new(problem)));
        let uneven = mirror.as_ref().filter(|mirror| mirror.is_uneven());
        let record = |trail: &mut Trail<Q>, cost, qubits: &[u16], shared: usize| {
            trail.costs.push(cost);
            if let Some(mirror) = uneven {
                let extra = mirror.extra(&plan, qubits, shared, &mut trail.extras);
                trail.costs.push(cost + extra);
            }
            trail.changes.push(Q::narrow(shared as u16));
            trail
                .changes
                .extend(qubits[shared..].iter().map(|&qubit| Q::narrow(qubit)));
        };
        let mut readings = vec![plan.steps.iter().map(|step| step.wire).collect()];
        readings.extend(mirror.as_ref().map(|mirror| mirror.wires.clone()));
        let most = u64::from(most) / readings.len() as u64;
        let trails = Mutex::new(Trail::large());
        let keep = |trail: Trail<Q>| {
            let mut all = trails.lock().unwrap_or_else(PoisonError::into_inner);
            all.append(&trail)
        };
        let (mut spans, mut size, outcome) = walk_all(&plan, most, budget, record, keep)?;
        if outcome == Outcome::TooMany {
            (spans, size) = (Vec::new(), 0);
        }
        Ok(Self {
            trails: trails.into_inner().unwrap_or_else(PoisonError::into_inner),
            spans,
            size: size as usize * readings.len(),
            together: if uneven.is_some() { 1 } else { readings.len() },
            readings,
            unit: problem.unit,
            outcome,
        })
    }

    /// Writes the layouts and their costs, cheapest first.
    pub fn write(mut self, layouts: &mut [Q], costs: &mut [f64], stop: &Stop) -> Result<()> {
        let width = self.readings[0].len();
        ensure(
            costs.len() == self.size && layouts.len() == self.size * width,
            "wrong size",
        )?;
        let unsorted = std::mem::take(&mut self.trails.costs);
        let runs: Vec<_> = self
            .spans
            .iter()
            .map(|span| &unsorted[span.costs.clone()])
            .collect();
        let ranked = self.size / self.together;
        let ranks = rank(&runs, self.unit, &mut costs[..ranked], stop)?;
        drop(unsorted);
        for rank in (0..ranked).rev().take_while(|_| self.together > 1) {
            (costs[2 * rank], costs[2 * rank + 1]) = (costs[rank], costs[rank]);
        }
        // Each thread replays every trail, and keeps the rows that fall in its own share.
        let share = ranked
            .div_ceil(rayon::current_num_threads().min(8))
            .max(1 << 12);
        let shares = layouts.par_chunks_mut(share * self.together * width);
        shares
            .enumerate()
            .try_for_each(|(part, rows)| match &self.readings[..] {
                [one, other] => self.replay([one, other], &ranks, part * share, rows, stop),
                readings => self.replay([&readings[0]], &ranks, part * share, rows, stop),
            })
    }

    /// Fills `rows`, which start at the rank `first`.
    fn replay<const N: usize>(
        &self,
        readings: [&[usize]; N],
        ranks: &[u32],
        first: usize,
        rows: &mut [Q],
        stop: &Stop,
    ) -> Result<()> {
        let width = readings[0].len();
        let places: Vec<[usize; N]> = (0..width)
            .map(|step| std::array::from_fn(|reading| reading * width + readings[reading][step]))
            .collect();
        let (size, each) = (self.together * width, N / self.together);
        let start = |rank: u32| (rank as usize).wrapping_sub(first).wrapping_mul(size);
        let mut current = vec![Q::default(); N * width];
        let mut spans = self.spans.iter().filter(|span| !span.changes.is_empty());
        let mut changes: &[Q] = &[];
        // Writes that miss the cache wait in turn, but reads overlap, so each row is read first.
        // A page must be written before that, or the system would provide it twice.
        rows.iter_mut()
            .step_by(PAGE / size_of::<Q>())
            .for_each(|qubit| *qubit = Q::narrow(1));
        for ranks in ranks.chunks(AHEAD) {
            stop.check()?;
            let fetch = |&rank: &u32| {
                let row = &rows[start(rank).min(rows.len() - size)..][..size];
                row[0].into() + row[size / 2].into() + row[size - 1].into()
            };
            black_box(ranks.iter().map(fetch).sum::<usize>());
            for ranks in ranks.chunks(each) {
                if changes.is_empty()
                    && let Some(span) = spans.next()
                {
                    changes = &self.trails.changes[span.changes.clone()];
                }
                let places = &places[changes[0].into()..];
                for (places, &qubit) in places.iter().zip(&changes[1..]) {
                    places.iter().for_each(|&place| current[place] = qubit);
                }
                changes = &changes[1 + places.len()..];
                for (reading, &rank) in ranks.iter().enumerate() {
                    if start(rank) < rows.len() {
                        rows[start(rank)..][..size]
                            .copy_from_slice(&current[reading * size..][..size]);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Turns each cost into the chance of an error, 1 − exp(−cost).
pub fn to_scores(costs: &[f64], scores: &mut [f64]) {
    let pieces = scores
        .par_chunks_mut(1 << 14)
        .zip(costs.par_chunks(1 << 14));
    pieces.for_each(|(scores, costs)| {
        let mut last = (0.0, 0.0);
        for (score, &cost) in scores.iter_mut().zip(costs) {
            if cost != last.0 {
                last = (cost, 0.0 - (-cost).exp_m1());
            }
            *score = last.1;
        }
    });
}

/// All layouts, a chunk at a time, in the order of the walk.
pub struct Stream {
    plan: Plan,
    walk: Mutex<Walk>,
    unit: f64,
}

impl Stream {
    pub fn new(problem: &Problem) -> Self {
        let plan = pruned_plan(Plan::new(problem));
        Self {
            walk: Mutex::new(Walk::new(&plan, &Prefix::default())),
            plan,
            unit: problem.unit,
        }
    }

    /// The next `size` layouts. There are fewer only at the end, or if the budget runs out.
    pub fn take(&self, size: usize, budget: &Budget) -> Result<Rows> {
        let mut walk = self
            .walk
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        let (mut rows, mut work) = (Rows::default(), 0);
        while !walk.is_done() && rows.costs.len() < size && budget.spend(work)? {
            work = walk.advance(&self.plan, TURN, |cost, qubits, _| {
                rows.layouts.extend(self.plan.layout(qubits));
                rows.costs.push(cost as f64 * self.unit);
                rows.costs.len() < size
            });
        }
        Ok(rows)
    }
}
