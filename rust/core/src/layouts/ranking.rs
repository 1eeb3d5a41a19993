//! Sorting millions of costs by radix.
//!
//! One pass deals them into buckets that fit a cache, and each bucket is then sorted on the
//! leading bits of its own range. Equal costs keep their order, on any number of threads.

use std::sync::atomic::{AtomicU32, Ordering};

use rayon::prelude::*;

use super::problem::Cost;
use crate::control::{Result, Stop};

const BUCKET_BITS: u32 = 10;
const FEW: usize = 64;

/// Writes the costs of all `runs` to `sorted`, in units of `unit`. Returns where each one went.
pub fn rank(runs: &[&[Cost]], unit: f64, sorted: &mut [f64], stop: &Stop) -> Result<Vec<u32>> {
    let scale = Scale::spanning(
        runs.par_iter()
            .map(|run| extremes(run.iter().copied()))
            .reduce(|| extremes([]), |a, b| (a.0.min(b.0), a.1.max(b.1))),
        BUCKET_BITS.min(sorted.len().max(1).ilog2().saturating_sub(8)),
    );
    let groups = groups(runs, sorted.len());
    let count = |(_, group): &(u32, &[&[Cost]])| {
        let mut counts = vec![0; 1 << BUCKET_BITS];
        for run in *group {
            run.iter().for_each(|&cost| counts[scale.of(cost)] += 1);
        }
        counts
    };
    let counts: Vec<Vec<usize>> = groups.par_iter().map(count).collect();

    // Until a bucket is sorted, its part of `sorted` holds the bits of its costs.
    let mut origins = vec![0_u32; sorted.len()];
    let mut shelves: Vec<Vec<_>> = groups.iter().map(|_| Vec::new()).collect();
    let sizes = (0..1 << BUCKET_BITS).flat_map(|bucket| counts.iter().map(move |c| c[bucket]));
    for (index, (bits, origins)) in cut(sorted, &mut origins, sizes).enumerate() {
        shelves[index % groups.len()].push(bits.iter_mut().zip(origins));
    }
    (groups.par_iter().zip(shelves)).try_for_each(|(&(mut origin, group), mut shelves)| {
        for run in group {
            stop.check()?;
            for &cost in *run {
                if let Some(place) = shelves[scale.of(cost)].next() {
                    (*place.0, *place.1) = (f64::from_bits(cost as u64), origin);
                }
                origin += 1;
            }
        }
        Ok(())
    })?;

    let ranks: Vec<AtomicU32> = origins.par_iter().map(|_| AtomicU32::new(0)).collect();
    let sizes = (0..1 << BUCKET_BITS).map(|bucket| counts.iter().map(|c| c[bucket]).sum());
    let mut next = 0;
    let numbered = cut(sorted, &mut origins, sizes).map(|bucket| {
        next += bucket.0.len();
        (next - bucket.0.len(), bucket)
    });
    let buckets: Vec<_> = numbered.filter(|(_, b)| !b.0.is_empty()).collect();
    buckets.into_par_iter().try_for_each_init(
        || (Vec::new(), Vec::new()),
        |(items, spare), (first, (costs, origins))| {
            items.clear();
            let bits = costs.iter().map(|cost| cost.to_bits() as Cost);
            items.extend(bits.zip(origins.iter().copied()));
            sort(items, spare);
            for ((slot, &(cost, origin)), rank) in costs.iter_mut().zip(&*items).zip(first..) {
                *slot = cost as f64 * unit;
                ranks[origin as usize].store(rank as u32, Ordering::Relaxed);
            }
            stop.check()
        },
    )?;
    Ok(ranks.into_iter().map(AtomicU32::into_inner).collect())
}

/// Maps a range of costs, in order, onto the numbers of so many bits.
#[derive(Clone, Copy)]
struct Scale {
    least: Cost,
    shift: u32,
}

impl Scale {
    fn spanning((least, most): (Cost, Cost), bits: u32) -> Self {
        let span = most.saturating_sub(least).max(0);
        let shift = (Cost::BITS - span.leading_zeros()).saturating_sub(bits);
        Self { least, shift }
    }

    #[inline]
    fn of(self, cost: Cost) -> usize {
        ((cost - self.least) >> self.shift) as usize
    }
}

fn extremes(costs: impl IntoIterator<Item = Cost>) -> (Cost, Cost) {
    let widen = |(least, most): (Cost, Cost), cost| (least.min(cost), most.max(cost));
    costs.into_iter().fold((Cost::MAX, Cost::MIN), widen)
}

/// A stretch of the runs for each thread, and the number of costs before it.
fn groups<'a>(mut runs: &'a [&'a [Cost]], total: usize) -> Vec<(u32, &'a [&'a [Cost]])> {
    let threads = rayon::current_num_threads().min(total / (1 << 14) + 1);
    let mut passed = 0;
    let group = |thread: usize| {
        let (first, mut size) = (passed as u32, 0);
        while passed < (total * thread).div_ceil(threads) {
            passed += runs[size].len();
            size += 1;
        }
        (first, runs.split_off(..size).unwrap_or_default())
    };
    (1..=threads).map(group).collect()
}

/// Both slices, in consecutive pieces of these sizes.
fn cut<'a>(
    mut costs: &'a mut [f64],
    mut origins: &'a mut [u32],
    sizes: impl Iterator<Item = usize>,
) -> impl Iterator<Item = (&'a mut [f64], &'a mut [u32])> {
    sizes.map_while(move |size| {
        costs
            .split_off_mut(..size)
            .zip(origins.split_off_mut(..size))
    })
}

/// Two counting passes, on enough bits that few items are left level with an unequal one.
fn sort(items: &mut [(Cost, u32)], spare: &mut Vec<(Cost, u32)>) {
    if items.len() <= FEW {
        return items.sort_unstable();
    }
    let bits = (items.len().ilog2() / 2 + 4).min(12);
    let scale = Scale::spanning(extremes(items.iter().map(|item| item.0)), 2 * bits);
    let digits = |cost| [scale.of(cost) & ((1 << bits) - 1), scale.of(cost) >> bits];
    let mut places = vec![[0_u32; 2]; 1 << bits];
    for &(cost, _) in &*items {
        let [low, high] = digits(cost);
        places[low][0] += 1;
        places[high][1] += 1;
    }
    let mut sums = [0; 2];
    for place in &mut places {
        (*place, sums) = (sums, [sums[0] + place[0], sums[1] + place[1]]);
    }
    let mut deal = |from: &[(Cost, u32)], to: &mut [(Cost, u32)], digit: usize| {
        for &item in from {
            let place = &mut places[digits(item.0)[digit]][digit];
            to[*place as usize] = item;
            *place += 1;
        }
    };
    spare.resize(items.len().max(spare.len()), (0, 0));
    deal(items, spare, 0);
    deal(&spare[..items.len()], items, 1);
    let mut next = 0;
    while let Some(pair) = items[next..]
        .windows(2)
        .position(|pair| pair[0].0 > pair[1].0)
    {
        let level = |item: &&(Cost, u32)| scale.of(item.0) == scale.of(items[next + pair].0);
        let (before, after) = items.split_at(next + pair);
        let start = before.len() - before.iter().rev().take_while(level).count();
        next = before.len() + after.iter().take_while(level).count();
        sort(&mut items[start..next], spare);
    }
}
