//! The mitigation functions of virtual noise scaling (arXiv:2601.22785).
//!
//! Mitigation of order m maps a noise eigenvalue s to G(m, s). Summing G as the paper's polynomial
//! in s cancels badly, so it is summed in u = 1 − s² instead: G = s Σ cₖ uᵏ over k ≤ m, where cₖ
//! are the Taylor coefficients of (1 − u)^(−1/2). The infidelity is the rest of that series.

#[cfg(test)]
mod tests;

use rayon::prelude::*;

use crate::control::{Result, Stop, ensure};

/// The coefficients overflow a little beyond this order.
pub const MAX_ORDER: usize = 1000;

/// Points in one parallel task, and between looks at the stop flag.
const CHUNK: usize = 1 << 13;
/// Points summed side by side: enough independent chains to fill the vector units.
const LANES: usize = 32;
/// An infidelity above this loses too little in a subtraction to matter.
const SAFE_TO_SUBTRACT: f64 = 0.05;

/// The weights a₀ … aₘ of the values measured at the noise factors 1, 3, …, 2m + 1.
pub fn coefficients(order: usize, g: f64) -> Result<Vec<f64>> {
    check_order(order)?;
    let mut weight = g * (2 * order + 1) as f64 * series(order)[order];
    let weights = (0..=order).map(|k| {
        let current = weight;
        let odd = (2 * k + 1) as f64;
        weight *= -g * g * (order - k) as f64 / (k + 1) as f64 * odd / (odd + 2.0);
        current
    });
    Ok(weights.collect())
}

/// Writes G(`order`, s) for each of `points`.
pub fn mitigation_function(
    order: usize,
    points: &[f64],
    out: &mut [f64],
    stop: &Stop,
) -> Result<()> {
    check_order(order)?;
    let series = series(order);
    let arch = pulp::Arch::new();
    in_chunks(points, out, stop, |points, out| {
        arch.dispatch(
            #[inline(always)]
            || {
                let (blocks, rest) = points.as_chunks::<LANES>();
                let (out_blocks, out_rest) = out.as_chunks_mut::<LANES>();
                for (block, values) in blocks.iter().zip(out_blocks) {
                    *values = partial_sums(&series, block);
                }
                for (&s, value) in rest.iter().zip(out_rest) {
                    [*value] = partial_sums(&series, &[s]);
                }
            },
        );
    })
}

/// Writes |1 − G(`order`, s)| for each of `points`, to full relative accuracy.
pub fn infidelity(order: usize, points: &[f64], out: &mut [f64], stop: &Stop) -> Result<()> {
    check_order(order)?;
    let series = series(order + 1);
    each(points, out, stop, |s| {
        let [mitigated] = partial_sums(&series[..=order], &[s]);
        let difference = (1.0 - mitigated).abs();
        if difference < SAFE_TO_SUBTRACT && s < 2.0 {
            series[order + 1] * tail(order, s)
        } else {
            difference
        }
    })
}

/// Writes γ = Σ|aₖ| for each of the scaling factors `g`. The sampling overhead is γ².
pub fn gamma(order: usize, g: &[f64], out: &mut [f64], stop: &Stop) -> Result<()> {
    let taylor = coefficients(order, 1.0)?;
    each(g, out, stop, |g| g * moments(&taylor, g).0)
}

/// Writes the mean noise factor of a shot, when shots are shared in proportion to |aₖ|.
pub fn mean_depth(order: usize, g: &[f64], out: &mut [f64], stop: &Stop) -> Result<()> {
    let taylor = coefficients(order, 1.0)?;
    each(g, out, stop, |g| moments(&taylor, g).1)
}

/// Writes the runtime overhead γ^(2·`layers`) × mean depth, for layers of one order.
pub fn runtime_overhead(
    order: usize,
    layers: usize,
    g: &[f64],
    out: &mut [f64],
    stop: &Stop,
) -> Result<()> {
    let taylor = coefficients(order, 1.0)?;
    each(g, out, stop, |g| {
        let (total, depth) = moments(&taylor, g);
        (g * total).powf(2.0 * layers as f64) * depth
    })
}

fn check_order(order: usize) -> Result<()> {
    ensure(order <= MAX_ORDER, "the order is too high")
}

/// c₀ … c_`last`, where cₖ = (2k − 1)!!/(2k)!!.
fn series(last: usize) -> Vec<f64> {
    let mut terms = vec![1.0];
    for k in 1..=last {
        terms.push(terms[k - 1] * (2 * k - 1) as f64 / (2 * k) as f64);
    }
    terms
}

#[inline(always)]
fn partial_sums<const N: usize>(series: &[f64], s: &[f64; N]) -> [f64; N] {
    let (mut u, mut sums) = ([0.0; N], [0.0; N]);
    for lane in 0..N {
        u[lane] = (1.0 - s[lane]) * (1.0 + s[lane]);
    }
    for coefficient in series.iter().rev() {
        for lane in 0..N {
            sums[lane] = sums[lane] * u[lane] + coefficient;
        }
    }
    for lane in 0..N {
        sums[lane] *= s[lane];
    }
    sums
}

/// The size of the series beyond `order`, over its first coefficient.
///
/// That is s |u|ᵐ⁺¹ ₂F₁(1, m + 3/2; m + 2; u). Above s = 1 its terms alternate, and Pfaff's
/// transformation gives positive ones.
fn tail(order: usize, s: f64) -> f64 {
    let (m, u) = (order as f64, (1.0 - s) * (1.0 + s));
    let sum = if u >= 0.0 {
        s * hypergeometric(m + 1.5, m + 2.0, u)
    } else {
        hypergeometric(0.5, m + 2.0, -u / (s * s)) / s
    };
    u.abs().powf(m + 1.0) * sum
}

/// ₂F₁(1, b; c; x), for 0 < b < c and 0 ≤ x < 1.
fn hypergeometric(b: f64, c: f64, x: f64) -> f64 {
    let (mut sum, mut term, mut k) = (0.0, 1.0, 0.0);
    while term > sum * (1.0 - x) * f64::EPSILON {
        sum += term;
        term *= x * (b + k) / (c + k);
        k += 1.0;
    }
    sum
}

/// Σ|aₖ| g²ᵏ, and the mean of 2k + 1 under those weights, which stays finite if the sum does not.
fn moments(taylor: &[f64], g: f64) -> (f64, f64) {
    let order = taylor.len() - 1;
    let (mut total, mut weighted) = (0.0, 0.0);
    // Horner's rule in whichever of g² and 1/g² is at most 1.
    let ratio = (g * g).min(1.0 / (g * g));
    for step in 0..=order {
        let k = if g > 1.0 { step } else { order - step };
        total = total * ratio + taylor[k].abs();
        weighted = weighted * ratio + taylor[k].abs() * (2 * k + 1) as f64;
    }
    (
        total * g.max(1.0).powf(2.0 * order as f64),
        weighted / total,
    )
}

fn each(
    points: &[f64],
    out: &mut [f64],
    stop: &Stop,
    function: impl Fn(f64) -> f64 + Sync,
) -> Result<()> {
    in_chunks(points, out, stop, |points, out| {
        for (&point, value) in points.iter().zip(out) {
            *value = function(point);
        }
    })
}

fn in_chunks(
    points: &[f64],
    out: &mut [f64],
    stop: &Stop,
    fill: impl Fn(&[f64], &mut [f64]) + Sync,
) -> Result<()> {
    ensure(points.len() == out.len(), "the arrays differ in length")?;
    let task = |(points, out): (&[f64], &mut [f64])| {
        stop.check()?;
        let valid = |all, point: &f64| all & (*point >= 0.0) & point.is_finite();
        ensure(
            points.iter().fold(true, valid),
            "must be finite and not negative",
        )?;
        fill(points, out);
        Ok(())
    };
    if points.len() <= CHUNK {
        return task((points, out));
    }
    let chunks = points.par_chunks(CHUNK).zip(out.par_chunks_mut(CHUNK));
    chunks.try_for_each(task)
}
