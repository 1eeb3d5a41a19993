use std::f64::consts::FRAC_PI_2;

use super::commutation::Blocks;
use super::{Gate, Wires, clifford, cone, exposure, symmetries};
use crate::circuit::kind::*;
use crate::circuit::{Circuit, Op};
use crate::control::Stop;
use crate::testing::*;

const ANY: [u8; 9] = [RX, RY, RZ, RZZ, RZZ, RXX, SX, CZ, CX];
const CLIFFORD: [u8; 6] = [SX, X, CZ, CX, ECR, ISWAP];

/// A circuit with each gate's matrix.
struct Written {
    ops: Vec<Op>,
    matrices: Vec<Vec<f64>>,
    width: usize,
}

impl Written {
    fn new(ops: Vec<Op>, width: usize) -> Self {
        let matrices = ops.iter().map(own_transfer).collect();
        Self {
            ops,
            matrices,
            width,
        }
    }

    fn circuit(&self) -> Circuit<'_> {
        Circuit::new(&self.ops, self.width).unwrap()
    }

    fn gates(&self) -> Vec<Gate<'_>> {
        let gate = |(row, op): (usize, &Op)| Gate {
            row,
            wires: Wires {
                first: op.a as usize,
                second: op.wires().nth(1),
            },
            matrix: &self.matrices[row],
        };
        self.ops.iter().enumerate().map(gate).collect()
    }

    fn blocks(&self) -> Blocks {
        Blocks::of(self.circuit(), &self.gates(), &Stop::default()).unwrap()
    }

    fn cone_of(&self, term: &[u8]) -> Vec<Op> {
        let sets: Vec<u8> = term.iter().map(|letter| 1 << letter).collect();
        let blocks = self.blocks();
        let needed = blocks.cones(&sets, self.width, &Stop::default()).unwrap();
        let rows = self.ops.iter().zip(blocks.block_of);
        rows.filter(|&(_, block)| needed[block as usize])
            .map(|(op, _)| *op)
            .collect()
    }
}

/// What a term was before some gates, as a weight for each Pauli.
fn before(ops: &[Op], term: &[u8]) -> Vec<f64> {
    let size = 1 << (2 * term.len());
    transfer(ops, term.len())[size * index_of(term)..][..size].to_vec()
}

#[test]
fn a_term_is_the_same_operator_before_its_light_cone_as_before_the_circuit() {
    let mut dropped = 0;
    for mut random in cases(200) {
        let written = Written::new(random.circuit(&ANY, 3, 8), 3);
        let term = random.letters(3);
        let cone = written.cone_of(&term);
        assert_close(&before(&cone, &term), &before(&written.ops, &term), 1e-10);
        dropped += written.ops.len() - cone.len();
    }
    assert!(dropped > 200);
}

#[test]
fn steps_that_add_up_to_a_clifford_gate_are_cut_just_where_it_commutes() {
    for (kind, steps) in [RZZ, RXX]
        .into_iter()
        .flat_map(|k| (2..12).map(move |n| (k, n)))
    {
        let step = gate(kind, [0, 1], FRAC_PI_2 / steps as f64);
        let written = Written::new(vec![step; steps], 2);
        let axis = if kind == RZZ { 3 } else { 1 };
        for term in (1..16).map(|index| letters_of(index, 2)) {
            let clashes = term.iter().filter(|&&letter| letter != 0 && letter != axis);
            assert_eq!(written.cone_of(&term).is_empty(), clashes.count() != 1);
        }
    }
}

#[test]
fn sorting_by_stage_keeps_the_unitary() {
    let mut moved = 0;
    for mut random in cases(100) {
        let written = Written::new(random.circuit(&ANY, 3, 10), 3);
        let stages = written.blocks().stages(written.circuit());
        let mut rows: Vec<usize> = (0..stages.len()).collect();
        rows.sort_by_key(|&row| stages[row]);
        let sorted: Vec<Op> = rows.iter().map(|&row| written.ops[row]).collect();
        assert_same_unitary(&sorted, &written.ops, 3);
        moved += usize::from(!rows.is_sorted());
    }
    assert!(moved > 50);
}

#[test]
fn the_plain_light_cone_of_a_staircase_ends_at_its_wire() {
    let pairs = [[0, 1], [3, -1], [1, 2], [2, 3], [0, -1]];
    let of_wire = |wire| cone::light_cone(&pairs, (0..4).map(|w| w == wire).collect()).unwrap();
    assert_eq!(of_wire(0), [0, 4]);
    assert_eq!(of_wire(1), [0, 2]);
    assert_eq!(of_wire(3), [0, 1, 2, 3]);
    assert!(cone::light_cone(&[[0, 4]], vec![true; 4]).is_err());
}

#[test]
fn a_term_before_clifford_gates_is_its_signed_origin() {
    for mut random in cases(100) {
        let written = Written::new(random.circuit(&CLIFFORD, 3, 12), 3);
        let (term, steps) = (random.letters(3), clifford::steps(&written.gates()));
        let (origin, signs) = clifford::origins(&steps, &term, 3, &Stop::default()).unwrap();
        let weight = before(&written.ops, &term)[index_of(&origin)];
        assert_close(&[weight], &signs, 1e-10);
    }
}

#[test]
fn a_followed_sum_has_the_value_of_the_state_vector() {
    for mut random in cases(100) {
        let written = Written::new(random.circuit(&ANY, 3, 10), 3);
        let (terms, gates, stop) = (random.letters(6), written.gates(), Stop::default());
        let found = symmetries::follow(&gates, &terms, &[0.7, -0.2], &[2], 3, &stop).unwrap();
        let state = State::basis(3, 0).after(&written.ops);
        let expected = 0.7 * state.value(&terms[..3]) - 0.2 * state.value(&terms[3..]);
        assert_close(&[found[0].0], &[expected], 1e-8);
    }
}

#[test]
fn an_xx_chain_in_a_z_field_conserves_only_the_parity() {
    let ops = vec![
        gate(RXX, [0, 1], 0.3),
        gate(RZ, [1, 0], 0.4),
        gate(RXX, [1, 2], 0.5),
    ];
    let (written, each_z) = (Written::new(ops, 3), [3, 0, 0, 0, 3, 0, 0, 0, 3]);
    let found = symmetries::conserved(&written.gates(), &each_z, 3, &Stop::default());
    assert_eq!(found.unwrap(), [3, 3, 3]);
}

#[test]
fn a_gate_is_exposed_as_often_as_the_term_reaches_it() {
    // The last gate spreads X on wire 2 to wire 1 with the probability sin²θ.
    let written = Written::new(vec![gate(CZ, [0, 1], 0.0), gate(RZZ, [1, 2], 0.6)], 3);
    let (gates, weights) = (written.gates(), [[0.0, 1.0, 1.0, 1.0]; 2]);
    let gates = exposure::exposed(&gates, &[true; 2], &[0, 1], &weights, 2).unwrap();
    let found = exposure::exposures(&gates, &[0, 0, 1], 3, 2, &Stop::default()).unwrap();
    assert_close(&found, &[0.6_f64.sin().powi(2), 1.0], 1e-12);
}
