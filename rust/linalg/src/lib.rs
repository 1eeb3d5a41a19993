//! Non-generic wrappers round faer, in a crate of their own so that they compile once.
//!
//! Each runs on the calling thread, so its answer does not depend on the number of threads.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par, Side};

/// A real matrix, stored row by row.
#[derive(Clone, Debug, Default)]
pub struct Matrix {
    pub rows: usize,
    pub columns: usize,
    pub data: Vec<f64>,
}

/// A borrowed matrix, or its transpose.
#[derive(Clone, Copy)]
pub struct View<'a>(MatRef<'a, f64>);

impl Matrix {
    pub fn view(&self) -> View<'_> {
        View(MatRef::from_row_major_slice(
            &self.data,
            self.rows,
            self.columns,
        ))
    }

    /// The same numbers in the same order, in `rows` rows.
    pub fn with_rows(self, rows: usize) -> Self {
        let columns = self.data.len() / rows;
        Self {
            rows,
            columns,
            ..self
        }
    }
}

impl View<'_> {
    pub fn transpose(self) -> Self {
        Self(self.0.transpose())
    }

    pub fn first_rows(self, rows: usize) -> Self {
        Self(self.0.subrows(0, rows))
    }

    pub fn to_matrix(self) -> Matrix {
        let (rows, columns) = self.0.shape();
        let mut data = vec![0.0; rows * columns];
        MatMut::from_row_major_slice_mut(&mut data, rows, columns).copy_from(self.0);
        Matrix {
            rows,
            columns,
            data,
        }
    }

    pub fn times(self, right: View<'_>) -> Matrix {
        let (rows, columns) = (self.0.nrows(), right.0.ncols());
        let mut data = vec![0.0; rows * columns];
        let product = MatMut::from_row_major_slice_mut(&mut data, rows, columns);
        matmul(product, Accum::Replace, self.0, right.0, 1.0, Par::Seq);
        Matrix {
            rows,
            columns,
            data,
        }
    }

    /// Orthonormal columns that span this matrix's columns: the thin Q of its QR factorisation.
    pub fn orthonormal_basis(self) -> Matrix {
        faer::set_global_parallelism(Par::Seq);
        View(self.0.qr().compute_thin_Q().as_ref()).to_matrix()
    }

    /// A symmetric matrix's eigenvalues, largest first, and its eigenvectors as rows.
    pub fn symmetric_eigen(self) -> Option<(Vec<f64>, Matrix)> {
        faer::set_global_parallelism(Par::Seq);
        let eigen = self.0.self_adjoint_eigen(Side::Lower).ok()?;
        let values = eigen.S().column_vector().iter().rev().copied().collect();
        Some((
            values,
            View(eigen.U().transpose().reverse_rows()).to_matrix(),
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::Matrix;

    fn matrix(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Matrix {
        let data = (0..rows * columns)
            .map(|k| entry(k / columns, k % columns))
            .collect();
        Matrix {
            rows,
            columns,
            data,
        }
    }

    fn irregular(rows: usize, columns: usize) -> Matrix {
        matrix(rows, columns, |i, j| {
            ((i * i + 3 * i * j + 7 * j) as f64).sin()
        })
    }

    fn identity(size: usize) -> Matrix {
        matrix(size, size, |i, j| f64::from(i == j))
    }

    #[track_caller]
    fn assert_close(found: &Matrix, expected: &Matrix) {
        assert_eq!(
            (found.rows, found.columns),
            (expected.rows, expected.columns)
        );
        for (a, b) in found.data.iter().zip(&expected.data) {
            assert!((a - b).abs() < 1e-12, "{a} is not {b}");
        }
    }

    #[test]
    fn a_product_with_a_transpose_is_the_sum_over_columns() {
        let (left, right) = (irregular(6, 5), irregular(3, 5));
        let entry = |i: usize, j: usize| {
            (0..5)
                .map(|k| left.data[5 * i + k] * right.data[5 * j + k])
                .sum()
        };
        let found = left.view().first_rows(4).times(right.view().transpose());
        assert_close(&found, &matrix(4, 3, entry));
    }

    #[test]
    fn the_basis_is_orthonormal_and_spans_the_columns() {
        let given = irregular(7, 3);
        let basis = given.view().orthonormal_basis();
        assert_close(&basis.view().transpose().times(basis.view()), &identity(3));
        let weights = basis.view().transpose().times(given.view());
        assert_close(&basis.view().times(weights.view()), &given);
    }

    #[test]
    fn a_chain_has_the_energies_of_standing_waves() {
        let hopping = matrix(6, 6, |i, j| f64::from(i.abs_diff(j) == 1));
        let (values, vectors) = hopping.view().symmetric_eigen().unwrap();
        let energy = |k: usize| 2.0 * (PI * (k + 1) as f64 / 7.0).cos();
        assert_close(
            &matrix(1, 6, |_, k| values[k]),
            &matrix(1, 6, |_, k| energy(k)),
        );
        assert_close(
            &vectors.view().times(vectors.view().transpose()),
            &identity(6),
        );
        let scaled = matrix(6, 6, |k, j| energy(k) * vectors.data[6 * k + j]);
        assert_close(&vectors.view().times(hopping.view()), &scaled);
    }
}
