//! A circuit as two-qubit gates between runs of one-qubit gates, with each run made Clifford.
//!
//! Rounding whole runs, rather than single angles, does not depend on how a transpiler has written
//! them. An *interaction*, consecutive gates on one pair, is rounded so that it does not entangle.
//! That keeps a Pauli term as light as it was: of the terms that a circuit spreads it into, that
//! one keeps most of its signal.

use std::array::from_fn;
use std::cmp::Reverse;

use super::clifford::Step;
use super::{Gate, Wires};
use crate::control::{Result, Stop, ensure};

pub type Matrix = [f64; 16];

const IDENTITY: Matrix = [
    1., 0., 0., 0., 0., 1., 0., 0., 0., 0., 1., 0., 0., 0., 0., 1.,
];
/// The runs in one interaction whose roundings are searched.
const MAX_CHOICES: usize = 8;
/// The roundings of each that are tried, where there are only two such runs.
const BREADTH: usize = 8;
/// Overlaps are whole multiples of one over this, so that ties are exact.
const SCALE: f64 = 1e9;
/// The two-qubit Paulis that act on one qubit.
const LIGHT: [u8; 6] = [1, 2, 3, 4, 8, 12];

/// Steps 3g and 3g + 1 are the runs that lead into two-qubit gate g, which is step 3g + 2.
/// Each wire's last run follows, by wire.
pub struct Rounded {
    pub steps: Vec<Step>,
    /// The step that each of the gates is part of.
    pub step_of: Vec<usize>,
    /// Which Clifford each run has become; zero for a two-qubit gate.
    pub chosen: Vec<usize>,
}

/// A run's nearest Cliffords, each with its overlap. A Clifford run has no choice.
type Options = Vec<(usize, i64)>;

/// `stand_ins` holds a Clifford for each two-qubit gate, and `cliffords` all those on one qubit.
pub fn round(
    gates: &[Gate],
    stand_ins: &[Gate],
    cliffords: &[Matrix],
    width: usize,
    stop: &Stop,
) -> Result<Rounded> {
    let pairs = || gates.iter().filter(|gate| gate.wires.second.is_some());
    ensure(
        cliffords.len() == 24 && pairs().map(|g| g.row).eq(stand_ins.iter().map(|g| g.row)),
        "each two-qubit gate needs a stand-in, and runs need the 24 Cliffords",
    )?;
    let mut step_of = vec![0; gates.len()];
    // Each step's wires, and a run's matrix.
    let mut parts: Vec<(Wires, Matrix)> = Vec::new();
    let mut open = vec![Vec::new(); width];
    let closings = (gates.iter().map(|gate| gate.wires).zip((0..).map(Some)))
        .chain((0..width).map(|wire| (alone(wire), None)));
    for (wires, place) in closings {
        if let (None, Some(place)) = (wires.second, place) {
            open[wires.first].push(place);
            continue;
        }
        for wire in [wires.first].into_iter().chain(wires.second) {
            let matrix = open[wire].drain(..).fold(IDENTITY, |sofar, member: usize| {
                step_of[member] = parts.len();
                product(gates[member].matrix, &sofar)
            });
            parts.push((alone(wire), matrix));
        }
        if let Some(place) = place {
            step_of[place] = parts.len();
            parts.push((wires, IDENTITY));
        }
    }

    let as_run = |step: usize, clifford: usize| {
        let (wires, matrix) = &parts[step];
        Step::new(*wires, &cliffords[clifford], matrix)
    };
    let (mut steps, mut options) = (Vec::new(), Vec::new());
    let mut pairs = pairs().zip(stand_ins);
    for (step, (wires, matrix)) in parts.iter().enumerate() {
        stop.check()?;
        options.push(nearest(matrix, cliffords));
        steps.push(match wires.second.and_then(|_| pairs.next()) {
            Some((real, stand_in)) => Step::new(*wires, stand_in.matrix, real.matrix),
            None => as_run(step, options[step][0].0),
        });
    }
    let mut chosen: Vec<usize> = options.iter().map(|best| best[0].0).collect();
    let images: Vec<_> = (cliffords.iter())
        .map(|matrix| Step::new(alone(0), matrix, matrix).images)
        .collect();
    for members in interactions(&steps, width) {
        stop.check()?;
        for (run, clifford) in disentangle(&members, &steps, &options, &images) {
            (chosen[run], steps[run]) = (clifford, as_run(run, clifford));
        }
    }
    Ok(Rounded {
        steps,
        step_of,
        chosen,
    })
}

fn alone(first: usize) -> Wires {
    let second = None;
    Wires { first, second }
}

fn product(left: &[f64], right: &Matrix) -> Matrix {
    from_fn(|at| {
        (0..4)
            .map(|k| left[at / 4 * 4 + k] * right[4 * k + at % 4])
            .sum()
    })
}

fn nearest(matrix: &Matrix, cliffords: &[Matrix]) -> Options {
    let overlap = |other: &Matrix| matrix.iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
    let scaled = cliffords
        .iter()
        .map(|c| (overlap(c) * SCALE).round() as i64);
    let mut options: Options = scaled.enumerate().collect();
    options.sort_by_key(|&(_, overlap)| Reverse(overlap));
    let exact = options[0].1 >= 4 * SCALE as i64;
    options[..if exact { 1 } else { BREADTH }].to_vec()
}

/// The steps of the two-qubit gates of each interaction.
fn interactions(steps: &[Step], width: usize) -> Vec<Vec<usize>> {
    let (mut found, mut latest) = (Vec::<Vec<usize>>::new(), vec![None; width]);
    for (place, step) in steps.iter().enumerate() {
        let (a, Some(b)) = (step.wires.first, step.wires.second) else {
            continue;
        };
        let number = latest[a].filter(|_| latest[a] == latest[b]);
        let number = number.unwrap_or_else(|| {
            found.push(Vec::new());
            found.len() - 1
        });
        (latest[a], latest[b]) = (Some(number), Some(number));
        found[number].push(place);
    }
    found
}

/// The nearest roundings of an interaction's inner runs under which it does not entangle, if any.
fn disentangle(
    members: &[usize],
    steps: &[Step],
    options: &[Options],
    images: &[[u8; 16]],
) -> Vec<(usize, usize)> {
    let inner = || members[1..].iter().flat_map(|&gate| [gate - 2, gate - 1]);
    let free: Vec<usize> = inner().filter(|&run| options[run].len() > 1).collect();
    if free.is_empty() || free.len() > MAX_CHOICES {
        return Vec::new();
    }
    // A single rotation lies between its two nearest Cliffords.
    let breadth = if free.len() <= 2 { BREADTH } else { 2 };
    let option = |choice: usize, run: usize| {
        let later = free.iter().rev().position(|&other| other == run);
        options[run][later.map_or(0, |later| choice / breadth.pow(later as u32) % breadth)]
    };
    let low = steps[members[0]].wires.first;
    let stays_light = |choice: usize, pauli: u8| {
        let mut letters = [pauli & 3, pauli >> 2];
        for &gate in members.iter().rev() {
            let side = usize::from(steps[gate].wires.first != low);
            let image = steps[gate].images[usize::from(letters[side] + 4 * letters[1 - side])];
            let through = |run, letter: u8| images[option(choice, run).0][usize::from(letter)];
            letters[side] = through(gate - 2, image & 3);
            letters[1 - side] = through(gate - 1, image >> 2);
        }
        letters.contains(&0)
    };
    let mut choices: Vec<usize> = (0..breadth.pow(free.len() as u32)).collect();
    choices.sort_by_cached_key(|&c| Reverse(free.iter().map(|&r| option(c, r).1).sum::<i64>()));
    let best = (choices.into_iter()).find(|&c| LIGHT.iter().all(|&pauli| stays_light(c, pauli)));
    best.map_or(Vec::new(), |choice| {
        let rounding = |&run: &usize| (run, option(choice, run).0);
        free.iter().map(rounding).collect()
    })
}
