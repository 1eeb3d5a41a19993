//! Which further terms a measurement basis serves, and how its terms vary in a product state.

use super::{X, Y, anticommute, check_terms};
use crate::control::{Result, ensure};

/// The product of two letters is their XOR, times i to this power.
const PHASES: [[u8; 4]; 4] = [[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]];

/// The other terms that the basis of `group` can measure, once its free wires have taken letters.
///
/// They come in the given `order`, in which they also choose those letters.
pub fn guests(terms: &[u8], width: usize, group: &[usize], order: &[usize]) -> Result<Vec<usize>> {
    check_terms(terms, width)?;
    let count = terms.len() / width;
    ensure(
        group.iter().chain(order).all(|&row| row < count),
        "a row is not among the terms",
    )?;
    let term = |row: usize| &terms[row * width..][..width];
    let mut basis = vec![0; width];
    let mut is_own = vec![false; count];
    for &row in group {
        widen(&mut basis, term(row));
        is_own[row] = true;
    }
    let others = order.iter().copied().filter(|&row| !is_own[row]);
    // A term with X or Y has few bases to choose from, so it goes before those of Z alone.
    let is_rare = |&row: &usize| term(row).iter().any(|&letter| matches!(letter, X | Y));
    let (rare, diagonal): (Vec<_>, Vec<_>) = others.clone().partition(is_rare);
    for row in rare.into_iter().chain(diagonal) {
        if fits(&basis, term(row)) {
            widen(&mut basis, term(row));
        }
    }
    Ok(others.filter(|&row| fits(&basis, term(row))).collect())
}

fn fits(basis: &[u8], term: &[u8]) -> bool {
    basis.iter().zip(term).all(|(&a, &b)| !anticommute(a, b))
}

fn widen(basis: &mut [u8], term: &[u8]) {
    for (own, &letter) in basis.iter_mut().zip(term) {
        *own = letter.max(*own);
    }
}

/// ⟨PQ⟩ − ⟨P⟩⟨Q⟩ for each pair of commuting terms, row by row.
///
/// `bloch` has each wire's values of I, X, Y and Z. Reading shrinks a wire by its factor r in
/// `readout`. Once that is divided out, the square of a letter has the mean 1/r², and not 1.
pub fn covariance(terms: &[u8], bloch: &[[f64; 4]], readout: &[f64]) -> Result<Vec<f64>> {
    let width = bloch.len();
    check_terms(terms, width)?;
    ensure(readout.len() == width, "each wire needs a readout factor")?;
    let moments: Vec<_> = bloch.iter().zip(readout).map(second_moments).collect();
    let terms: Vec<_> = terms.chunks_exact(width).collect();
    let mean = |term: &&[u8]| -> f64 {
        let letters = term.iter().zip(bloch);
        letters.map(|(&k, values)| values[usize::from(k)]).product()
    };
    let means: Vec<f64> = terms.iter().map(mean).collect();
    let count = terms.len();
    let mut matrix = vec![0.0; count * count];
    for row in 0..count {
        for column in 0..=row {
            let (mut moment, mut phase) = (1.0, 0_u8);
            for ((&a, &b), table) in terms[row].iter().zip(terms[column]).zip(&moments) {
                let (a, b) = (usize::from(a & 3), usize::from(b & 3));
                moment *= table[a][b];
                phase = phase.wrapping_add(PHASES[a][b]);
            }
            let sign = 1.0 - f64::from(phase & 2);
            let entry = sign * moment - means[row] * means[column];
            matrix[row * count + column] = entry;
            matrix[column * count + row] = entry;
        }
    }
    Ok(matrix)
}

/// The mean of the product of two letters on one wire, without its phase.
fn second_moments((values, readout): (&[f64; 4], &f64)) -> [[f64; 4]; 4] {
    let moment = |a: usize, b: usize| {
        if a == b && a != 0 {
            readout.powi(-2)
        } else {
            values[a ^ b]
        }
    };
    std::array::from_fn(|a| std::array::from_fn(|b| moment(a, b)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::circuit::kind::{RX, RY};
    use crate::pauli::Z;
    use crate::testing::*;

    #[test]
    fn terms_with_x_or_y_take_the_free_wires_first() {
        let terms = [
            [Z, 0, 0],
            [Z, Z, 0],
            [0, X, 0],
            [X, 0, 0],
            [0, X, Z],
            [0, 0, Y],
        ];
        let found = |order: &[usize]| guests(terms.as_flattened(), 3, &[0], order);
        assert_eq!(found(&[0, 1, 2, 3, 4, 5]), Ok(vec![2, 4]));
        assert_eq!(found(&[5, 4, 3, 2, 1, 0]), Ok(vec![5, 2]));
        assert_eq!(found(&[1, 3]), Ok(vec![1]));
        assert!(found(&[6]).is_err());
    }

    #[test]
    fn the_covariance_is_that_of_the_state_vector() {
        for mut random in cases(20) {
            let state = State::basis(2, 0).after(&random.circuit(&[RX, RY], 2, 8));
            let bloch = [
                [0, X, Y, Z].map(|k| state.value(&[k, 0])),
                [0, X, Y, Z].map(|k| state.value(&[0, k])),
            ];
            let [xx, yy, zz] = [X, Y, Z].map(|k| state.value(&[k, k]));
            // XX · YY = −ZZ, and so on round.
            let expected = [
                [1.0 - xx * xx, -zz - xx * yy, -yy - xx * zz],
                [-zz - xx * yy, 1.0 - yy * yy, -xx - yy * zz],
                [-yy - xx * zz, -xx - yy * zz, 1.0 - zz * zz],
            ];
            let found = covariance(&[X, X, Y, Y, Z, Z], &bloch, &[1.0; 2]).unwrap();
            assert_close(&found, expected.as_flattened(), 1e-12);
        }
    }

    #[test]
    fn dividing_out_the_readout_adds_variance() {
        let found = covariance(&[Z, 0], &[[1.0, 0.0, 0.0, 0.6]], &[0.5]).unwrap();
        assert_close(&found, &[4.0 - 0.36, 0.0, 0.0, 0.0], 1e-12);
    }
}
