//! Layout search, scoring, selection and truncation.
//!
//! A layout puts each wire of a pattern graph on its own qubit of a chip, so that every pattern
//! edge lies on a coupler. A [`Problem`] prices each such choice. It becomes a `Plan`, which
//! fixes the order in which wires are placed; every search walks the tree of that plan.

mod assignment;
mod beam;
mod best;
mod bounds;
mod budget;
mod chip;
mod crowding;
mod dive;
mod frontier;
mod graph;
mod hashing;
mod list;
mod mirror;
mod order;
mod packing;
mod penalties;
mod plan;
mod polish;
mod problem;
mod ranking;
mod select;
mod symmetry;
mod truncate;
mod walk;

#[cfg(test)]
mod tests;

pub use beam::sample;
pub use best::{Best, best, best_by_sweeps};
pub use budget::Budget;
pub use list::{Count, Listing, Outcome, Qubit, Stream, count, to_scores};
pub use packing::Packing;
pub use problem::{Problem, Rows};
pub use select::select_exhaustive;
pub use truncate::truncate;
