use super::blocks::{self, Block, Double, Single, matrices};
use super::chain::{self, Truncation};
use super::dense;
use super::sparse::{Limits, Outcome, propagate};
use crate::circuit::Op;
use crate::circuit::kind::*;
use crate::control::Stop;
use crate::testing::*;

const WIDTH: usize = 5;
const ZEROS: [[f64; 4]; WIDTH] = [[1.0, 0.0, 0.0, 1.0]; WIDTH];
const UNLIMITED: Limits = Limits {
    work: f64::INFINITY,
    strings: 1 << 20,
};

/// A random circuit as blocks, and its ideal state. The last gates leave no qubit alone.
fn circuit(random: &mut Random) -> (Vec<Block>, State) {
    let mut ops = random.circuit(&[RX, RY, RZ, RZZ, RXX, CX], WIDTH, 30);
    ops.extend((1..WIDTH).map(|wire| gate(RZZ, [wire, wire - 1], 0.7)));
    (fused(&ops, 1.0), State::basis(WIDTH, 0).after(&ops))
}

/// Each two-qubit gate is followed by depolarising noise, which `damps` every Pauli on its wires.
fn fused(ops: &[Op], damps: f64) -> Vec<Block> {
    let (mut singles, mut doubles): (Vec<Single>, Vec<Double>) = (Vec::new(), Vec::new());
    let mut gates = Vec::new();
    for op in ops {
        let mut matrix = own_transfer(op);
        let row = if op.is_pair() {
            matrix[16..].iter_mut().for_each(|entry| *entry *= damps);
            doubles.push(matrices(&matrix).unwrap()[0]);
            doubles.len() - 1
        } else {
            singles.push(matrices(&matrix).unwrap()[0]);
            singles.len() - 1
        };
        gates.push([op.a.into(), op.b.into(), row as i64]);
    }
    blocks::fuse(WIDTH, &gates, &singles, &doubles, &Stop::default())
        .unwrap()
        .blocks
}

fn dense_value(blocks: &[Block], term: &[u8]) -> f64 {
    dense::evolve(&ZEROS, blocks, &[index_of(term) as i64], &Stop::default()).unwrap()[0]
}

fn sparse_value(blocks: &[Block], term: &[u8], cutoff: f64) -> Outcome {
    let stop = Stop::default();
    propagate(
        WIDTH,
        Some(&ZEROS),
        blocks,
        term,
        &[cutoff],
        UNLIMITED,
        &stop,
    )
    .unwrap()
    .remove(0)
}

fn chain_value(blocks: &[Block], term: &[u8]) -> f64 {
    let exact = Truncation {
        max_bond: 64,
        cutoff: 0.0,
    };
    chain::pull_back(&ZEROS, blocks, term, exact, &Stop::default()).unwrap()[0].0
}

#[test]
fn the_dense_state_has_every_value_of_the_state_vector() {
    let all = 0..1 << (2 * WIDTH);
    let wanted: Vec<i64> = all.clone().map(|index| index as i64).collect();
    for mut random in cases(10) {
        let (blocks, state) = circuit(&mut random);
        let expected: Vec<f64> = all
            .clone()
            .map(|k| state.value(&letters_of(k, WIDTH)))
            .collect();
        let found = dense::evolve(&ZEROS, &blocks, &wanted, &Stop::default()).unwrap();
        assert_close(&found, &expected, 1e-12);
    }
}

#[test]
fn untruncated_sums_and_chains_have_the_state_vectors_values() {
    for mut random in cases(60) {
        let ((blocks, state), term) = (circuit(&mut random), random.letters(WIDTH));
        let found = [
            sparse_value(&blocks, &term, 1e-14).value,
            chain_value(&blocks, &term),
        ];
        assert_close(&found, &[state.value(&term); 2], 1e-7);
    }
}

#[test]
fn the_dropped_weights_bound_the_error_of_a_truncated_sum() {
    let mut largest = 0.0_f64;
    for mut random in cases(60) {
        let ((blocks, state), term) = (circuit(&mut random), random.letters(WIDTH));
        let found = sparse_value(&blocks, &term, 0.03);
        let error = (found.value - state.value(&term)).abs();
        assert!(error <= found.dropped + 1e-12);
        largest = largest.max(error);
    }
    assert!(largest > 0.01);
}

#[test]
fn noise_damps_a_ghz_state_once_for_each_gate() {
    let mut ops = vec![Op::new(RY, 0, std::f64::consts::FRAC_PI_2)];
    ops.extend((1..WIDTH).map(|wire| gate(CX, [wire - 1, wire], 0.0)));
    let (blocks, term) = (fused(&ops, 0.9), [1; WIDTH]);
    let sparse = sparse_value(&blocks, &term, 1e-14).value;
    let found = [
        dense_value(&blocks, &term),
        sparse,
        chain_value(&blocks, &term),
    ];
    assert_close(&found, &[0.9_f64.powi(4); 3], 1e-10);
}
