//! The best chains and rings, by dynamic programming over the frontier of a sweep of the chip.
//!
//! Branch and bound slows as a line gets long enough to be in its own way. The time of a sweep
//! grows instead with the width of the chip, which is small for a planar one.

mod line;
mod outlook;
mod pass;
mod sweep;

use self::line::Line;
use self::outlook::Table;
use self::pass::Pass;
use self::sweep::{SLOTS, Station};
use super::budget::Budget;
use super::dive::Leaders;
use super::problem::{Cost, NEVER, Problem, add, allowed};
use crate::control::Result;

/// A narrow pass finds a line that leaves a wider one little to look at.
const WIDTHS: [usize; 5] = [1 << 4, 1 << 9, 1 << 12, 1 << 15, 1 << 17];
/// Over all stations, which is some 400 MB.
const MAX_STATES: usize = 1 << 24;
const LONG: u64 = 1 << 22;

pub struct Frontier<'a> {
    problem: &'a Problem,
    line: Line,
    stations: Vec<Station>,
    tables: Option<Vec<Table>>,
    /// What the tables take to make.
    work: u64,
}

impl<'a> Frontier<'a> {
    /// `None` unless the pattern is one chain or ring, and the chip is narrow enough.
    pub fn new(problem: &'a Problem) -> Option<Self> {
        let line = Line::new(problem).filter(|line| line.wires.len() < 1 << (63 - 4 * SLOTS))?;
        let stations = sweep::stations(&problem.chip, &line)?;
        Some(Self {
            work: outlook::work(&stations, &line)?,
            problem,
            line,
            stations,
            tables: None,
        })
    }

    /// Whether the wires are enough alike for a sweep to prove much, as far as is known.
    fn suits(&self, leaders: &Leaders) -> bool {
        let best = leaders.found.first();
        best.is_none_or(|(_, layout)| self.line.explains(self.problem, layout))
    }

    /// Returns a floor for the layouts not seen. It gives up once pricing the lines that the
    /// sweeps cannot tell apart has taken `quota` work, and sooner if the wires are unlike.
    pub fn search(
        &mut self,
        quota: u64,
        leaders: &mut Leaders,
        settled: impl Fn(&Leaders) -> bool,
        budget: &Budget,
    ) -> Result<Cost> {
        let (line, stations) = (&self.line, &self.stations[..]);
        if stations.len() < line.wires.len() || !allowed(line.fixed) {
            return Ok(NEVER);
        }
        // Unlike wires may yet have few lines to choose from, if they nearly fill the chip.
        let patience = if quota < LONG { 0 } else { quota / 4 };
        if self.work / 4 > quota || !(self.work < patience || self.suits(leaders)) {
            return Ok(line.fixed);
        }
        if self.tables.is_none() && budget.affords(2 * self.work) {
            budget.spend(self.work)?;
            self.tables = outlook::tables(stations, line, budget)?;
        }
        let (mut floor, mut work) = (0, 0);
        for width in WIDTHS {
            let Some(tables) = &self.tables else { break };
            let width = width.min(MAX_STATES / stations.len());
            let cutoff = leaders.cutoff - line.fixed;
            let pass = Pass::new(stations, tables, line, width, cutoff, budget)?;
            let unread = pass.read(cutoff, |qubits| {
                let done = line.offer(self.problem, qubits, leaders) + stations.len() as u64;
                work += done;
                let goes_on = budget.spend(done)? && work < quota && !settled(leaders);
                let useful = work < patience || self.suits(leaders);
                Ok((goes_on && useful).then_some(leaders.cutoff - line.fixed))
            })?;
            floor = floor.max(pass.floor.min(unread));
            let cutoff = leaders.cutoff - line.fixed;
            if floor >= cutoff || unread < cutoff || settled(leaders) || !budget.spend(0)? {
                break;
            }
        }
        Ok(add(floor, line.fixed))
    }
}
