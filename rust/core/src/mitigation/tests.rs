use super::*;
use crate::testing::assert_close;

type Kernel = fn(usize, &[f64], &mut [f64], &Stop) -> Result<()>;

fn at(kernel: Kernel, order: usize, points: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; points.len()];
    kernel(order, points, &mut out, &Stop::default()).unwrap();
    out
}

#[test]
fn the_weights_are_richardsons_at_odd_factors() {
    for order in 0..8 {
        let factors = || (0..=order).map(|k| (2 * k + 1) as f64);
        let lagrange = |own| {
            factors()
                .filter(|&f| f != own)
                .map(|f| f / (f - own))
                .product()
        };
        let expected: Vec<f64> = factors().map(lagrange).collect();
        assert_close(&coefficients(order, 1.0).unwrap(), &expected, 1e-12);
    }
}

#[test]
fn the_function_is_the_polynomial_of_the_scaled_weights() {
    let (g, signals) = (1.2, (0..70).map(|k| f64::from(k) / 70.0));
    let scaled: Vec<f64> = signals.clone().map(|s| g * s).collect();
    for order in 0..8 {
        let weights = coefficients(order, g).unwrap();
        let polynomial = |s: f64| {
            (0..)
                .zip(&weights)
                .map(|(k, a)| a * s.powi(2 * k + 1))
                .sum()
        };
        let expected: Vec<f64> = signals.clone().map(polynomial).collect();
        assert_close(&at(mitigation_function, order, &scaled), &expected, 1e-12);
    }
}

#[test]
fn a_tiny_infidelity_keeps_its_digits() {
    // At first order, 1 − G = (1 − s)²(s + 2) / 2.
    for s in [0.3, 0.9, 1.0 - 1e-9, 1.0 + 1e-9, 1.1, 3.0_f64] {
        let expected = (1.0 - s).powi(2) * (s + 2.0) / 2.0;
        assert_close(&[at(infidelity, 1, &[s])[0] / expected], &[1.0], 1e-12);
    }
}

#[test]
fn the_overheads_are_moments_of_the_weights() {
    for (order, g) in [(0, 1.0), (1, 0.8), (3, 1.0), (6, 1.3)] {
        let sizes = coefficients(order, g).unwrap().into_iter().map(f64::abs);
        let total: f64 = sizes.clone().sum();
        let depth = (0..)
            .zip(sizes)
            .map(|(k, size)| f64::from(2 * k + 1) * size)
            .sum::<f64>()
            / total;
        assert_close(&at(gamma, order, &[g]), &[total], 1e-10);
        assert_close(&at(mean_depth, order, &[g]), &[depth], 1e-10);
        let two_layers: Kernel = |order, g, out, stop| runtime_overhead(order, 2, g, out, stop);
        assert_close(
            &[at(two_layers, order, &[g])[0] / total.powi(4)],
            &[depth],
            1e-10,
        );
    }
}

#[test]
fn bad_points_and_orders_are_refused() {
    for point in [-0.1, f64::NAN, f64::INFINITY] {
        assert!(infidelity(1, &[point], &mut [0.0], &Stop::default()).is_err());
    }
    assert!(coefficients(MAX_ORDER + 1, 1.0).is_err());
}
