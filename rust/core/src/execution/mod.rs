//! Twirling, term grouping and the statistics of shots.

pub mod grouping;
pub mod parity;
pub mod twirl;

#[cfg(test)]
mod tests;
