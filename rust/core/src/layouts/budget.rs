//! Limits on a search.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::control::{Result, Stop};

/// Work counts the placements tried, so a limit on work alone ends a search reproducibly.
pub struct Budget<'a> {
    stop: &'a Stop,
    deadline: Option<Instant>,
    limit: u64,
    spent: AtomicU64,
}

impl<'a> Budget<'a> {
    pub fn new(stop: &'a Stop, work: Option<u64>, seconds: Option<f64>) -> Self {
        let duration = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        Self {
            stop,
            deadline: duration.and_then(|duration| Instant::now().checked_add(duration)),
            limit: work.unwrap_or(u64::MAX),
            spent: AtomicU64::new(0),
        }
    }

    /// Records `work`, and says whether the search may go on.
    pub(super) fn spend(&self, work: u64) -> Result<bool> {
        self.stop.check()?;
        let spent = self.spent.fetch_add(work, Ordering::Relaxed) + work;
        Ok(spent <= self.limit && self.deadline.is_none_or(|end| Instant::now() < end))
    }

    pub(super) fn affords(&self, work: u64) -> bool {
        self.spent().saturating_add(work) <= self.limit
    }

    pub(super) fn is_overworked(&self) -> bool {
        self.spent() > self.limit
    }

    pub fn spent(&self) -> u64 {
        self.spent.load(Ordering::Relaxed)
    }
}
