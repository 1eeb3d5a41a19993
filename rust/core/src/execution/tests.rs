use super::grouping::{group_commuting, group_qubit_wise};
use super::parity::{Batch, Combinations};
use crate::circuit::kind::*;
use crate::circuit::template::template;
use crate::circuit::{Circuit, Op, mark};
use crate::control::{Error, Stop};
use crate::testing::*;

fn clashes(first: &[u8], second: &[u8]) -> usize {
    let letters = first.iter().zip(second);
    letters
        .filter(|&(&a, &b)| a != 0 && b != 0 && a != b)
        .count()
}

/// Each term joins the first group with all of whose members it `fits`.
fn first_fit(terms: &[u8], width: usize, fits: impl Fn(usize) -> bool) -> Vec<i64> {
    let mut groups: Vec<i64> = Vec::new();
    for term in terms.chunks(width) {
        let suits = |group: &i64| {
            let mut members = terms
                .chunks(width)
                .zip(&groups)
                .filter(|(_, own)| *own == group);
            members.all(|(other, _)| fits(clashes(term, other)))
        };
        groups.push((0..=groups.len() as i64).find(suits).unwrap());
    }
    groups
}

#[test]
fn groups_are_those_of_first_fit() {
    let stop = Stop::default();
    for (mut random, width) in cases(60).zip([3, 64, 65, 130].into_iter().cycle()) {
        // Letters on a few wires, in the first and the last word, so that terms often meet.
        let mut terms = vec![0; 40 * width];
        for term in terms.chunks_mut(width) {
            for wire in [0, 1, width / 2, width - 1] {
                term[wire] = random.below(4) as u8;
            }
        }
        let qubit_wise = first_fit(&terms, width, |count| count == 0);
        let commuting = first_fit(&terms, width, |count| count.is_multiple_of(2));
        assert_eq!(group_qubit_wise(&terms, width, &stop), Ok(qubit_wise));
        assert_eq!(group_commuting(&terms, width, &stop), Ok(commuting));
    }
}

#[test]
fn a_raised_flag_stops_a_kernel() {
    let stop = Stop::default();
    stop.raise();
    assert_eq!(group_qubit_wise(&[1, 2], 1, &stop), Err(Error::Interrupted));
}

fn sign(outcome: &[u8], mask: &[u8]) -> f64 {
    let ones: u32 = outcome
        .iter()
        .zip(mask)
        .map(|(a, b)| (a & b).count_ones())
        .sum();
    (-1.0_f64).powi(ones as i32)
}

fn bytes(random: &mut Random, count: usize) -> Vec<u8> {
    (0..count).map(|_| random.below(256) as u8).collect()
}

#[test]
fn sums_count_each_shots_parity() {
    for (mut random, size) in cases(4).zip([1, 8, 9, 17]) {
        let (outcomes, masks) = (
            bytes(&mut random, 5000 * size),
            bytes(&mut random, 3 * size),
        );
        let counts: Vec<i64> = (0..5000).map(|_| random.below(9) as i64).collect();
        let sum = |mask| {
            let shots = outcomes.chunks(size).zip(&counts);
            shots
                .map(|(shot, &count)| count as f64 * sign(shot, mask))
                .sum()
        };
        let batch = Batch::new(&outcomes, Some(&counts), &masks, size).unwrap();
        assert_eq!(
            batch.sums(&Stop::default()),
            Ok(masks.chunks(size).map(sum).collect())
        );
    }
}

#[test]
fn squares_add_up_by_shot_and_by_cluster() {
    for mut random in cases(5) {
        let (outcomes, masks) = (bytes(&mut random, 4500), bytes(&mut random, 2));
        let deviation = |shot| 0.5 * sign(shot, &masks[..1]) - 2.0 * sign(shot, &masks[1..]) - 0.1;
        let deviations: Vec<f64> = outcomes.chunks(1).map(deviation).collect();
        let expected = [1, 7].map(|size| {
            let totals = deviations.chunks(size).map(|own| own.iter().sum::<f64>());
            totals.map(|total| total * total).sum()
        });
        let rows = Combinations {
            starts: &[0, 2],
            terms: &[0, 1],
            weights: &[0.5, -2.0],
            centres: &[0.1],
        };
        let batch = Batch::new(&outcomes, None, &masks, 1).unwrap();
        assert_close(
            &batch.squares(&rows, 7, &Stop::default()).unwrap()[0],
            &expected,
            1e-6,
        );
    }
}

#[test]
fn every_twirl_gives_the_circuits_outcomes_but_for_its_readout_flips() {
    let pulses = |aim| (0..3).map(move |wire| Op::new(SX, wire, 0.0).marked(aim));
    for (seed, mut random) in (0..).zip(cases(40)) {
        let mut ops = Vec::new();
        for _ in 0..4 {
            ops.extend(random.circuit(&[RZ], 3, 3));
            ops.extend(pulses(mark::RANDOM));
            ops.extend(random.circuit(&[CZ, CX, ECR, ISWAP], 3, 1));
        }
        ops.extend(pulses(mark::FLIP));
        let made = template(Circuit::new(&ops, 3).unwrap(), true);
        let base: Vec<f64> = made.slots.iter().map(|op| op.angle).collect();
        let (mut angles, mut flips) = (vec![0.0; 4 * base.len()], [false; 4 * 3]);
        let start = super::twirl::Base {
            angles: &base,
            rzz: &[],
        };
        let drawn = made
            .program
            .draw(start, seed, &mut angles, &mut flips, &[], &Stop::default());
        assert_eq!(drawn, Ok(()));
        assert_ne!(angles[..base.len()], angles[2 * base.len()..3 * base.len()]);
        assert!((0..3).all(|wire| flips[wire] != flips[3 + wire]));

        let ideal = State::basis(3, 0).after(&ops);
        for (angles, flips) in angles.chunks(base.len()).zip(flips.chunks(3)) {
            let bind = |op: &Op| match op.symbol {
                0 => *op,
                slot => Op {
                    angle: angles[slot as usize - 1],
                    ..*op
                },
            };
            let mut twirled: Vec<Op> = made.ops.iter().map(bind).collect();
            twirled.extend((0..3).filter(|&w| flips[w]).map(|w| Op::new(X, w, 0.0)));
            let state = State::basis(3, 0).after(&twirled);
            for bits in 1..8_u8 {
                let term = [0, 1, 2].map(|wire| 3 * (bits >> wire & 1));
                assert_close(&[state.value(&term)], &[ideal.value(&term)], 1e-10);
            }
        }
    }
}
