//! A few gates on coupled wires, after which commuting terms commute qubit by qubit.
//!
//! A wire is *settled* once all terms have one letter on it, or none. Any Pauli that commutes with
//! the terms, gathered onto one wire by `cx` gates, settles that wire (Murairi and Cervia, Physical
//! Review A 108, 062414). Each step takes the Pauli that is cheapest to gather along the couplers.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};

use super::{X, Y, Z, anticommute, check_terms};
use crate::control::{Result, Stop, ensure};

/// How many of the lightest Paulis are priced at each step.
const CANDIDATES: usize = 12;
/// The distance between wires that no couplers join.
const APART: u32 = u32::MAX;

/// One letter for each wire.
type Pauli = Vec<u8>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    H(usize),
    Sx(usize),
    /// The control, then the target.
    Cx(usize, usize),
}

impl Gate {
    /// Replaces P with U P U†, up to its sign.
    fn conjugate(self, pauli: &mut [u8]) {
        match self {
            Self::H(wire) => pauli[wire] = [0, Z, Y, X][usize::from(pauli[wire])],
            Self::Sx(wire) => pauli[wire] = [0, X, Z, Y][usize::from(pauli[wire])],
            Self::Cx(control, target) => {
                let has_x = matches!(pauli[control], X | Y);
                let has_z = matches!(pauli[target], Y | Z);
                pauli[target] ^= X * u8::from(has_x);
                pauli[control] ^= Z * u8::from(has_z);
            }
        }
    }
}

/// The couplers of a set of wires, and the distances along them.
pub struct Diagonaliser {
    couplers: Vec<[usize; 2]>,
    neighbours: Vec<Vec<usize>>,
    distances: Vec<Vec<u32>>,
}

impl Diagonaliser {
    pub fn new(width: usize, couplers: Vec<[usize; 2]>) -> Result<Self> {
        ensure(
            couplers.iter().all(|&[a, b]| a != b && a.max(b) < width),
            "a coupler must join two of the wires",
        )?;
        let mut neighbours = vec![Vec::new(); width];
        for &[a, b] in &couplers {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let distances = (0..width)
            .map(|wire| distances_from(wire, &neighbours))
            .collect();
        Ok(Self {
            couplers,
            neighbours,
            distances,
        })
    }

    /// The gates for one group. `None` if they would act between wires that no couplers join.
    pub fn gates(&self, terms: &[u8], stop: &Stop) -> Result<Option<Vec<Gate>>> {
        let width = self.neighbours.len();
        check_terms(terms, width)?;
        let rows = independent(terms, width);
        ensure(all_commute(&rows), "the terms of a group must commute")?;
        let mut tableau = Tableau {
            rows,
            gates: Vec::new(),
        };
        loop {
            stop.check()?;
            let unsettled: Vec<bool> = (0..width).map(|wire| !tableau.is_settled(wire)).collect();
            if !unsettled.contains(&true) {
                return Ok(Some(tableau.gates));
            }
            let chosen = self
                .on_one_coupler(&tableau.rows, &unsettled)
                .or_else(|| self.cheapest_product(&tableau.rows, &unsettled));
            match chosen {
                Some(pauli) => self.gather(pauli, &mut tableau, unsettled),
                None => return Ok(None),
            }
        }
    }

    /// A Pauli on two coupled wires that commutes with all rows. It takes a single `cx`.
    fn on_one_coupler(&self, rows: &[Pauli], unsettled: &[bool]) -> Option<Pauli> {
        for &[a, b] in &self.couplers {
            if !(unsettled[a] && unsettled[b]) {
                continue;
            }
            for first in [X, Y, Z] {
                for second in [X, Y, Z] {
                    let commutes =
                        |row: &Pauli| anticommute(row[a], first) == anticommute(row[b], second);
                    if rows.iter().all(commutes) {
                        let mut pauli = vec![0; unsettled.len()];
                        (pauli[a], pauli[b]) = (first, second);
                        return Some(pauli);
                    }
                }
            }
        }
        None
    }

    /// The cheapest among the rows and their products in pairs, on the unsettled wires.
    fn cheapest_product(&self, rows: &[Pauli], unsettled: &[bool]) -> Option<Pauli> {
        let restricted = |row: &Pauli| -> Pauli {
            let letters = row.iter().zip(unsettled);
            letters
                .map(|(&k, &open)| if open { k } else { 0 })
                .collect()
        };
        let mut options: Vec<Pauli> = rows.iter().map(restricted).collect();
        for first in 0..rows.len() {
            for second in first + 1..rows.len() {
                let letters = options[first].iter().zip(&options[second]);
                options.push(letters.map(|(a, b)| a ^ b).collect());
            }
        }
        options.sort_by_cached_key(|pauli| support(pauli).count());
        let mut seen = HashSet::new();
        options
            .iter()
            .filter(|&pauli| support(pauli).next().is_some() && seen.insert(pauli))
            .take(CANDIDATES)
            .filter_map(|pauli| Some((self.cost(pauli)?, pauli)))
            .min_by_key(|&(cost, _)| cost)
            .map(|(_, pauli)| pauli.clone())
    }

    /// The `cx` gates along a minimum spanning tree: 2d − 1 for a branch of d couplers.
    fn cost(&self, pauli: &[u8]) -> Option<u32> {
        // Each wire outside the tree, after its distance from the tree.
        let mut outside: Vec<_> = support(pauli).map(|wire| (APART, wire)).collect();
        let (_, mut newest) = outside.pop()?;
        let mut total = 0;
        while !outside.is_empty() {
            for (distance, wire) in &mut outside {
                *distance = self.distances[newest][*wire].min(*distance);
            }
            let nearest = (0..outside.len()).min_by_key(|&k| outside[k])?;
            let (distance, wire) = outside.swap_remove(nearest);
            if distance == APART {
                return None;
            }
            total += 2 * distance - 1;
            newest = wire;
        }
        Some(total)
    }

    /// Brings `pauli` onto one unsettled wire, from the outside in.
    fn gather(&self, pauli: Pauli, tableau: &mut Tableau, mut unsettled: Vec<bool>) {
        let radius = |row: &&Vec<u32>| support(&pauli).map(|wire| row[wire]).max();
        let Some(from_centre) = self.distances.iter().min_by_key(radius) else {
            return;
        };
        let last = tableau.rows.len();
        tableau.rows.push(pauli);
        while let Some((far, near)) = self.next_move(&tableau.rows[last], &unsettled, from_centre) {
            tableau.turn_to_z(far, tableau.rows[last][far]);
            if !unsettled[near] {
                // The two wires trade places, so the settled one stays settled.
                tableau.turn_to_z(near, tableau.letter_on(near));
                tableau.apply(Gate::Cx(far, near));
                tableau.apply(Gate::Cx(near, far));
                unsettled.swap(far, near);
            } else if tableau.rows[last][near] != 0 {
                tableau.turn_to_z(near, tableau.rows[last][near]);
                tableau.apply(Gate::Cx(far, near));
            } else {
                tableau.apply(Gate::Cx(near, far));
                tableau.apply(Gate::Cx(far, near));
            }
        }
        tableau.rows.pop();
    }

    /// The Pauli's outermost wire, and the neighbour to move it to. `None` once one wire is left.
    fn next_move(
        &self,
        pauli: &[u8],
        unsettled: &[bool],
        from_centre: &[u32],
    ) -> Option<(usize, usize)> {
        let is_left = |wire: usize| pauli[wire] != 0 && unsettled[wire];
        let left = (0..pauli.len()).filter(|&wire| is_left(wire));
        if left.clone().count() < 2 {
            return None;
        }
        let far = left.min_by_key(|&wire| Reverse(from_centre[wire]))?;
        let inward = self.neighbours[far]
            .iter()
            .filter(|&&wire| from_centre[wire] < from_centre[far]);
        let near = inward.min_by_key(|&&wire| (!is_left(wire), wire))?;
        Some((far, *near))
    }
}

/// Generators of a group, as they are after the gates so far.
struct Tableau {
    rows: Vec<Pauli>,
    gates: Vec<Gate>,
}

impl Tableau {
    fn apply(&mut self, gate: Gate) {
        for row in &mut self.rows {
            gate.conjugate(row);
        }
        self.gates.push(gate);
    }

    fn turn_to_z(&mut self, wire: usize, letter: u8) {
        match letter {
            X => self.apply(Gate::H(wire)),
            Y => self.apply(Gate::Sx(wire)),
            _ => {}
        }
    }

    /// The one letter of a settled wire, or 0.
    fn letter_on(&self, wire: usize) -> u8 {
        self.rows.iter().map(|row| row[wire]).max().unwrap_or(0)
    }

    fn is_settled(&self, wire: usize) -> bool {
        let letter = self.letter_on(wire);
        self.rows.iter().all(|row| !anticommute(row[wire], letter))
    }
}

fn support(pauli: &[u8]) -> impl Iterator<Item = usize> {
    (0..pauli.len()).filter(|&wire| pauli[wire] != 0)
}

fn all_commute(rows: &[Pauli]) -> bool {
    let commute = |first: &Pauli, second: &Pauli| {
        let letters = first.iter().zip(second);
        let clashes = letters.filter(|&(&a, &b)| anticommute(a, b)).count();
        clashes.is_multiple_of(2)
    };
    (0..rows.len()).all(|k| rows[..k].iter().all(|other| commute(&rows[k], other)))
}

/// The terms that are no product of earlier ones, by Gaussian elimination over GF(2).
fn independent(terms: &[u8], width: usize) -> Vec<Pauli> {
    let mut kept = Vec::new();
    // Each reduced term, with the wire and the bit that no later one has.
    let mut pivots: Vec<(usize, u8, Pauli)> = Vec::new();
    for term in terms.chunks_exact(width) {
        let mut rest = term.to_vec();
        for (wire, bit, reduced) in &pivots {
            if rest[*wire] & bit != 0 {
                rest.iter_mut().zip(reduced).for_each(|(a, b)| *a ^= b);
            }
        }
        if let Some(wire) = rest.iter().position(|&letter| letter != 0) {
            let lowest_bit = rest[wire] & rest[wire].wrapping_neg();
            pivots.push((wire, lowest_bit, rest));
            kept.push(term.to_vec());
        }
    }
    kept
}

fn distances_from(start: usize, neighbours: &[Vec<usize>]) -> Vec<u32> {
    let mut distances = vec![APART; neighbours.len()];
    distances[start] = 0;
    let mut queue = VecDeque::from([start]);
    while let Some(wire) = queue.pop_front() {
        for &next in &neighbours[wire] {
            if distances[next] == APART {
                distances[next] = distances[wire] + 1;
                queue.push_back(next);
            }
        }
    }
    distances
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_PI_2;

    use super::*;
    use crate::circuit::{Op, kind};
    use crate::control::Error;
    use crate::testing::*;

    fn line(width: usize) -> Diagonaliser {
        Diagonaliser::new(width, (1..width).map(|wire| [wire - 1, wire]).collect()).unwrap()
    }

    fn ops(own: Gate) -> Vec<Op> {
        let quarter = |kind, wire| gate(kind, [wire, 0], FRAC_PI_2);
        match own {
            Gate::H(wire) => [kind::RZ, kind::SX, kind::RZ]
                .map(|kind| quarter(kind, wire))
                .to_vec(),
            Gate::Sx(wire) => vec![quarter(kind::SX, wire)],
            Gate::Cx(control, target) => vec![gate(kind::CX, [control, target], 0.0)],
        }
    }

    #[test]
    fn gates_move_paulis_as_their_unitaries_do() {
        for own in [Gate::H(0), Gate::Sx(1), Gate::Cx(0, 1), Gate::Cx(1, 0)] {
            let matrix = transfer(&ops(own), 2);
            for before in 0..16 {
                let mut after = letters_of(before, 2);
                own.conjugate(&mut after);
                assert_close(
                    &[matrix[16 * index_of(&after) + before].abs()],
                    &[1.0],
                    1e-9,
                );
            }
        }
    }

    /// Strings of Z, scrambled by a random Clifford circuit.
    fn commuting_terms(random: &mut Random, width: usize) -> Vec<Pauli> {
        let count = 1 + random.below(2 * width);
        let mut diagonal = || (0..width).map(|_| Z * random.below(2) as u8).collect();
        let mut tableau = Tableau {
            rows: (0..count).map(|_| diagonal()).collect(),
            gates: Vec::new(),
        };
        for _ in 0..20 * width {
            let [a, b] = random.pair(width);
            tableau.apply([Gate::H(a), Gate::Sx(a), Gate::Cx(a, b)][random.below(3)]);
        }
        tableau.rows
    }

    #[test]
    fn a_group_commutes_qubit_by_qubit_after_gates_on_couplers() {
        for (mut random, width) in cases(200).zip((2..12).cycle()) {
            let tree: Vec<_> = (1..width).map(|wire| [random.below(wire), wire]).collect();
            let mut terms = commuting_terms(&mut random, width);
            let diagonaliser = Diagonaliser::new(width, tree.clone()).unwrap();
            let gates = diagonaliser.gates(&terms.concat(), &Stop::default());
            for own in gates.unwrap().unwrap() {
                if let Gate::Cx(a, b) = own {
                    assert!(tree.contains(&[a.min(b), a.max(b)]));
                }
                terms.iter_mut().for_each(|term| own.conjugate(term));
            }
            for wire in 0..width {
                let letters = terms.iter().map(|term| term[wire]);
                assert!(letters.filter(|&k| k != 0).collect::<HashSet<_>>().len() < 2);
            }
        }
    }

    #[test]
    fn a_bell_basis_takes_one_cx_and_a_product_basis_none() {
        let gates = |terms: &[u8]| line(2).gates(terms, &Stop::default()).unwrap().unwrap();
        let bell = gates(&[X, X, Y, Y, Z, Z]);
        assert_eq!(bell.iter().filter(|g| matches!(g, Gate::Cx(..))).count(), 1);
        assert_eq!(gates(&[X, Z, X, 0]), []);
    }

    #[test]
    fn a_branch_costs_two_gates_for_each_wire_that_it_crosses() {
        assert_eq!(line(6).cost(&[X, Z, 0, 0, Y, 0]), Some(1 + 5));
    }

    #[test]
    fn wires_that_no_coupler_joins_get_no_gates() {
        let apart = Diagonaliser::new(2, Vec::new()).unwrap();
        assert_eq!(apart.gates(&[X, X, Z, Z], &Stop::default()), Ok(None));
    }

    #[test]
    fn bad_input_is_refused() {
        let clashing = line(2).gates(&[X, 0, Z, 0], &Stop::default());
        assert!(matches!(clashing, Err(Error::Invalid(_))));
        assert!(Diagonaliser::new(2, vec![[0, 2]]).is_err());
    }
}
