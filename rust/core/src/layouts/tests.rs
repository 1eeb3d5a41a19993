use std::collections::BTreeSet;

use super::assignment::assign;
use super::*;
use crate::control::Stop;
use crate::testing::{Random, assert_close, cases};

/// Every way to give each of `size` things its own number below `end`.
fn arrangements(size: usize, end: usize) -> Vec<Vec<usize>> {
    let mut found = vec![Vec::new()];
    for _ in 0..size {
        let extended = |start: &Vec<usize>| {
            let free = (0..end).filter(|number| !start.contains(number));
            free.map(|number| [start, &[number][..]].concat())
                .collect::<Vec<_>>()
        };
        found = found.iter().flat_map(extended).collect();
    }
    found
}

fn graph(random: &mut Random, size: usize, edges: usize) -> Vec<[usize; 2]> {
    let pairs = (0..edges).map(|_| random.pair(size));
    let distinct: BTreeSet<_> = pairs.map(|[a, b]| [a.min(b), a.max(b)]).collect();
    distinct.into_iter().collect()
}

/// One in twelve forbids its placement.
fn costs(random: &mut Random, count: usize) -> Vec<f64> {
    let cost = |_| match random.below(12) {
        0 => f64::INFINITY,
        _ => random.between(-0.2, 1.0),
    };
    (0..count).map(cost).collect()
}

/// A random problem, and all its layouts by trying each, cheapest first.
struct Solved {
    problem: Problem,
    layouts: Vec<u16>,
    costs: Vec<f64>,
}

fn solved(mut random: Random) -> Solved {
    let (wires, qubits, size) = (2 + random.below(4), 7, 1 + random.below(5));
    let edges = graph(&mut random, wires, size);
    let couplers = graph(&mut random, qubits, 12);
    let arcs: Vec<_> = couplers
        .iter()
        .flat_map(|&[a, b]| [[a, b], [b, a]])
        .collect();
    let on_wires = costs(&mut random, wires * qubits);
    let on_edges = costs(&mut random, edges.len() * arcs.len());
    let cost = |layout: &[usize]| {
        let of_wire = |(wire, qubit)| on_wires[wire * qubits + qubit];
        let of_edge = |(edge, ends): (usize, &[usize; 2])| {
            let arc = arcs
                .iter()
                .position(|&arc| arc == ends.map(|wire| layout[wire]));
            arc.map_or(f64::INFINITY, |arc| on_edges[edge * arcs.len() + arc])
        };
        let own = layout.iter().copied().enumerate().map(of_wire);
        own.chain(edges.iter().enumerate().map(of_edge))
            .sum::<f64>()
    };
    let mut all = arrangements(wires, qubits);
    all.retain(|layout| cost(layout).is_finite());
    all.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    Solved {
        problem: Problem::new(wires, qubits, &edges, &arcs, &on_wires, &on_edges).unwrap(),
        layouts: all.iter().flatten().map(|&qubit| qubit as u16).collect(),
        costs: all.iter().map(|layout| cost(layout)).collect(),
    }
}

#[test]
fn the_best_layouts_are_the_cheapest_of_all() {
    let stop = Stop::default();
    for truth in cases(150).map(solved) {
        let found = best(
            &truth.problem,
            3,
            false,
            &[],
            &Budget::new(&stop, None, None),
        )
        .unwrap();
        let count = truth.costs.len().min(3);
        assert!(found.complete);
        assert_eq!(
            found.rows.layouts,
            truth.layouts[..count * truth.problem.wires()]
        );
        assert_close(&found.rows.costs, &truth.costs[..count], 1e-12);
    }
}

#[test]
fn counting_listing_and_sampling_find_every_layout() {
    let stop = Stop::default();
    let budget = Budget::new(&stop, None, None);
    for truth in cases(150).map(solved) {
        let counted = count(&truth.problem, 1e9, &budget).unwrap();
        assert_eq!(
            counted.factors.iter().product::<u64>(),
            truth.costs.len() as u64
        );

        let listing = Listing::<u16>::new(&truth.problem, 10_000, &budget).unwrap();
        let (mut layouts, mut costs) = (vec![0; truth.layouts.len()], vec![0.0; listing.size]);
        listing.write(&mut layouts, &mut costs, &stop).unwrap();
        assert_eq!(layouts, truth.layouts);
        assert_close(&costs, &truth.costs, 1e-12);

        let (rows, complete) = sample(&truth.problem, 10_000, 0, &budget).unwrap();
        assert!(complete);
        assert_eq!(rows.layouts, truth.layouts);
    }
}

#[test]
fn an_assignment_costs_the_least_of_all() {
    for mut random in cases(100) {
        let table: Vec<i64> = (0..4 * 6).map(|_| random.below(20) as i64).collect();
        let rows: Vec<&[i64]> = table.chunks(6).collect();
        let total = |chosen: &Vec<usize>| rows.iter().zip(chosen).map(|(row, &k)| row[k]).sum();
        let least = arrangements(4, 6).iter().map(total).min();
        assert_eq!(
            assign(&rows, &[0, 1, 2, 3, 4, 5]).map(|found| found.total),
            least
        );
    }
}

#[test]
fn truncation_keeps_the_rows_that_overlap_little_with_those_kept() {
    for (mut random, eta) in cases(12).zip((1..=6).cycle()) {
        // Each of six wires has eight qubits to itself.
        let layouts: Vec<u16> = (0..6 * 1500)
            .map(|k| (k % 6 + 6 * random.below(8)) as u16)
            .collect();
        let rows: Vec<&[u16]> = layouts.chunks(6).collect();
        let mut kept: Vec<usize> = Vec::new();
        for (number, row) in rows.iter().enumerate() {
            let shared = |other: usize| {
                row.iter()
                    .filter(|qubit| rows[other].contains(qubit))
                    .count()
            };
            if kept.iter().all(|&other| shared(other) < eta) {
                kept.push(number);
            }
        }
        assert_eq!(truncate(&layouts, 6, eta, &Stop::default()), Ok(kept));
    }
}

#[test]
fn the_selection_is_that_of_a_scan_over_all_pairs() {
    for mut random in cases(100) {
        let (size, a) = (4 + random.below(30), random.between(0.0, 1.0));
        let mut scores: Vec<f64> = (0..size).map(|_| random.between(0.0, 1.0)).collect();
        scores.sort_by(f64::total_cmp);
        let pairs = || (2..size).flat_map(|j| (1..j).map(move |i| (i, j)));
        let delta = |(i, j): (usize, usize)| (2.0 * scores[i] - scores[0] - scores[j]).abs();
        let least = pairs().map(delta).fold(f64::INFINITY, f64::min);
        let most = pairs().map(delta).fold(0.0, f64::max);
        let cost = |&(i, j): &(usize, usize)| {
            let scaled = (delta((i, j)) - least) / (most - least);
            a * (1.0 - j as f64 / (size - 1) as f64) + (1.0 - a) * scaled
        };
        let expected = pairs().min_by(|x, y| cost(x).total_cmp(&cost(y)));
        assert_eq!(select_exhaustive(&scores, a).ok(), expected);
    }
}
