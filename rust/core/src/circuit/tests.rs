use super::fold::{Manner, Recipes, fold};
use super::kind::*;
use super::layers::layers;
use super::merge::{commuted, merged};
use super::schedule::schedule;
use super::{Circuit, Op, mark};
use crate::testing::*;

const NATIVE: [u8; 10] = [RZ, RZ, SX, SX, X, CZ, CX, ECR, RZZ, ISWAP];

fn on_three(ops: &[Op]) -> Circuit<'_> {
    Circuit::new(ops, 3).unwrap()
}

/// The weight of the heaviest chain of gates that ends with each, where each shares a wire with the next.
fn heaviest_chains(ops: &[Op], weights: &[f64]) -> Vec<f64> {
    let mut totals: Vec<f64> = Vec::new();
    for (op, weight) in ops.iter().zip(weights) {
        let meets = |other: &Op| other.wires().any(|a| op.wires().any(|b| a == b));
        let earlier = ops.iter().zip(&totals).filter(|(other, _)| meets(other));
        totals.push(weight + earlier.map(|(_, &total)| total).fold(0.0, f64::max));
    }
    totals
}

fn reversed<T: Copy>(items: &[T]) -> Vec<T> {
    items.iter().rev().copied().collect()
}

#[test]
fn malformed_rows_are_refused() {
    assert!(Circuit::new(&[gate(CZ, [0, 2], 0.0)], 2).is_err());
    assert!(Circuit::new(&[gate(CZ, [1, 1], 0.0)], 2).is_err());
    assert!(Circuit::new(&[Op::new(OPEN, 0, 0.0)], 2).is_err());
    assert!(Circuit::new(&[Op::new(CLOSE, 0, 0.0), Op::new(OPEN, 0, 0.0)], 2).is_err());
}

#[test]
fn a_layer_counts_the_two_qubit_gates_that_must_follow() {
    for mut random in cases(100) {
        let ops = random.circuit(&NATIVE, 6, 30);
        let (found, count) = layers(Circuit::new(&ops, 6).unwrap());
        let backward = reversed(&ops);
        let weights: Vec<f64> = backward.iter().map(|op| op.is_pair().into()).collect();
        let depths = reversed(&heaviest_chains(&backward, &weights));
        assert_eq!(f64::from(count), depths.iter().copied().fold(0.0, f64::max));
        for (layer, depth) in found.into_iter().zip(depths) {
            assert_eq!(f64::from(count - layer), depth);
        }
    }
}

#[test]
fn a_gate_starts_when_the_longest_chain_before_it_ends() {
    for mut random in cases(100) {
        let ops = random.circuit(&NATIVE, 3, 20);
        let durations: Vec<f64> = ops.iter().map(|_| random.below(5) as f64).collect();
        let ends = heaviest_chains(&ops, &durations);
        let left = reversed(&heaviest_chains(&reversed(&ops), &reversed(&durations)));
        let total = ends.iter().copied().fold(0.0, f64::max);
        let early = ends
            .iter()
            .zip(&durations)
            .map(|(end, own)| end - own)
            .collect();
        let late = left.iter().map(|time| total - time).collect();
        assert_eq!(
            schedule(on_three(&ops), &durations, false),
            Ok((early, total))
        );
        assert_eq!(
            schedule(on_three(&ops), &durations, true),
            Ok((late, total))
        );
    }
}

#[test]
fn merged_runs_keep_the_unitary_with_two_pulses() {
    for mut random in cases(100) {
        let ops = random.circuit(&[RZ, SX, X], 2, 16);
        let ops: Vec<Op> = ops.iter().map(|op| op.marked(mark::ADDED)).collect();
        let found = merged(on_three(&ops));
        assert_same_unitary(&found, &ops, 2);
        assert!(found.iter().filter(|op| op.kind != RZ).count() <= 4);
    }
}

#[test]
fn commuted_rotations_keep_the_unitary() {
    for mut random in cases(100) {
        let ops = random.circuit(&NATIVE, 3, 15);
        assert_same_unitary(&commuted(on_three(&ops)), &ops, 3);
    }
    let ops = [
        Op::new(RZ, 0, 0.25),
        gate(CZ, [0, 1], 0.0),
        Op::new(RZ, 0, 0.5),
    ];
    assert_eq!(commuted(on_three(&ops)), [Op::new(RZ, 0, 0.75), ops[1]]);
}

#[test]
fn folding_keeps_the_unitary_and_multiplies_the_gates() {
    let pairs = |ops: &[Op]| ops.iter().filter(|op| op.is_pair()).count();
    for manner in [Manner::Bare, Manner::Whole, Manner::Escorted] {
        for mut random in cases(30) {
            let (ops, count) = (random.circuit(&NATIVE, 3, 12), 1 + random.below(2));
            let by_itself = |op: &Op| op.is_pair() || manner != Manner::Escorted;
            let counts: Vec<_> = ops
                .iter()
                .map(|op| count as i64 * i64::from(by_itself(op)))
                .collect();
            let recipes = Recipes {
                of_row: &[-1; 12],
                ops: &[],
                bounds: &[],
            };
            let (folded, _) = fold(on_three(&ops), &counts, &recipes, manner).unwrap();
            assert_same_unitary(&folded, &ops, 3);
            assert_eq!(pairs(&folded), (2 * count + 1) * pairs(&ops));
        }
    }
}
