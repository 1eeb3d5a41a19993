//! A lower bound on the rest of a line, from any point of a sweep.
//!
//! It is the exact optimum of an easier problem, in which the line may shed closed loops. That
//! needs only where the line crosses the frontier, and not which crossings are joined.

use std::ops::Range;

use super::line::Line;
use super::sweep::{Slots, Station};
use crate::control::Result;
use crate::layouts::budget::Budget;
use crate::layouts::problem::Cost;

/// Costs are rounded down to 32 bits, so that a vector instruction takes eight.
const SHIFT: u32 = 29;
/// More than any layout costs.
const HOPELESS: i32 = 1 << 30;
const MAX_ENTRIES: usize = 1 << 26;

/// The bounds just before one station.
pub struct Table {
    /// The numbers of wires placed that leave the line possible.
    placed: Range<usize>,
    /// For each set of crossings, where its rows start. It has one for each number of ends.
    starts: Vec<u32>,
    bounds: Vec<i32>,
}

impl Table {
    /// The crossings and the ends behind them add up to an even number, which saves half.
    fn new(frontier: Slots, placed: Range<usize>, ends: u8) -> Self {
        let mut starts = vec![0; usize::from(frontier) + 1];
        let mut size = 0;
        for crossed in subsets(frontier) {
            starts[usize::from(crossed)] = size as u32;
            size += possible_ends(crossed, ends).count() * placed.len();
        }
        Self {
            placed,
            starts,
            bounds: vec![HOPELESS; size],
        }
    }

    #[inline(always)]
    fn row(&self, crossed: Slots, ends: u8) -> usize {
        self.starts[usize::from(crossed)] as usize + usize::from(ends / 2) * self.placed.len()
    }

    #[inline(always)]
    pub fn bound(&self, crossed: Slots, ends: u8, placed: usize) -> Cost {
        let bound = if self.placed.contains(&placed) {
            self.bounds[self.row(crossed, ends) + placed - self.placed.start]
        } else {
            HOPELESS
        };
        Cost::from(bound) << SHIFT
    }

    #[inline(always)]
    fn fill(&mut self, station: &Station, next: &Self, line: &Line) {
        // For a qubit left out and for one used: where the rows of the two tables overlap.
        let overlaps = [0, 1].map(|used| {
            let first = (self.placed.start + used).max(next.placed.start);
            let size = (self.placed.end + used).min(next.placed.end) - first;
            (
                first - used - self.placed.start,
                first - next.placed.start,
                size,
            )
        });
        for crossed in subsets(station.frontier) {
            for ends in possible_ends(crossed, line.ends()) {
                let row = self.row(crossed, ends);
                for step in station.moves(crossed) {
                    let ends = ends + u8::from(step.ends);
                    if ends > line.ends() {
                        continue;
                    }
                    let (here, there, size) = overlaps[usize::from(step.uses)];
                    let after = next.row(crossed & !station.arriving | step.opens, ends);
                    let cost = (step.cost >> SHIFT) as i32;
                    let rests = &next.bounds[after + there..][..size];
                    for (bound, rest) in self.bounds[row + here..][..size].iter_mut().zip(rests) {
                        *bound = (*bound).min(rest + cost);
                    }
                }
            }
        }
        // A line that has begun crosses the frontier until it is whole.
        for ends in possible_ends(0, line.ends()) {
            let row = self.row(0, ends);
            for (bound, placed) in self.bounds[row..].iter_mut().zip(self.placed.clone()) {
                if placed > 0 && placed < line.wires.len() {
                    *bound = HOPELESS;
                }
            }
        }
    }
}

/// The work of [`tables`], or `None` if they would take too much memory.
pub fn work(stations: &[Station], line: &Line) -> Option<u64> {
    let (mut rows, mut entries) = (0, 0);
    for (passed, station) in stations.iter().enumerate() {
        let here = ((1 + usize::from(line.ends())) << station.frontier.count_ones()).div_ceil(2);
        rows += here;
        entries += here * placed(passed, stations, line).len();
    }
    (entries <= MAX_ENTRIES).then_some((3 * rows + entries / 8) as u64)
}

/// A table before each station, and one after the last. `None` if the budget ends.
/// There must be a station for each wire.
pub fn tables(stations: &[Station], line: &Line, budget: &Budget) -> Result<Option<Vec<Table>>> {
    let mut last = Table::new(0, placed(stations.len(), stations, line), line.ends());
    let whole = last.row(0, line.ends());
    last.bounds[whole] = 0;
    let mut tables = vec![last];
    for (passed, station) in stations.iter().enumerate().rev() {
        if !budget.spend(0)? {
            return Ok(None);
        }
        let mut table = Table::new(
            station.frontier,
            placed(passed, stations, line),
            line.ends(),
        );
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || table.fill(station, &tables[tables.len() - 1], line),
        );
        tables.push(table);
    }
    tables.reverse();
    Ok(Some(tables))
}

fn placed(passed: usize, stations: &[Station], line: &Line) -> Range<usize> {
    let wires = line.wires.len();
    wires.saturating_sub(stations.len() - passed)..passed.min(wires) + 1
}

#[inline(always)]
fn possible_ends(crossed: Slots, most: u8) -> impl Iterator<Item = u8> {
    (crossed.count_ones() as u8 % 2..most + 1).step_by(2)
}

#[inline(always)]
fn subsets(set: Slots) -> impl Iterator<Item = Slots> {
    std::iter::successors(Some(0), move |&subset: &Slots| {
        (subset != set).then(|| subset.wrapping_sub(set) & set)
    })
}
