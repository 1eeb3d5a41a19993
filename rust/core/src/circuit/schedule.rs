//! When each instruction runs, on a device that starts each as soon, or as late, as it can.

use super::{Circuit, Op, kind, wires_of};
use crate::control::{Result, ensure};

/// The start of each row, and the circuit's length, in the unit of `durations`.
///
/// The blocks of control flow count as run one after another, and control flow waits for every
/// measurement before it.
pub fn schedule(circuit: Circuit, durations: &[f64], late: bool) -> Result<(Vec<f64>, f64)> {
    ensure(
        durations.len() == circuit.ops.len() && durations.iter().all(|&d| d >= 0.0),
        "each row needs a duration of at least zero",
    )?;
    let (first, then) = match late {
        true => (kind::OPEN, kind::MEASURE),
        false => (kind::MEASURE, kind::OPEN),
    };
    let mut clocks = vec![0.0_f64; circuit.width];
    let mut starts = vec![0.0; durations.len()];
    let (mut classical, mut total) = (0.0_f64, 0.0_f64);
    let mut run = |rows: &[Op], at: usize| {
        let earliest = if rows[0].kind == then { classical } else { 0.0 };
        let start = wires_of(rows).fold(earliest, |time, wire| time.max(clocks[wire]));
        let end = start + durations[at];
        wires_of(rows).for_each(|wire| clocks[wire] = end);
        starts[at..at + rows.len()].fill(if late { end } else { start });
        if rows[0].kind == first {
            classical = classical.max(end);
        }
        total = total.max(end);
    };
    if late {
        circuit
            .instructions()
            .rfold(durations.len(), |after, rows| {
                run(rows, after - rows.len());
                after - rows.len()
            });
        starts.iter_mut().for_each(|start| *start = total - *start);
    } else {
        circuit.instructions().fold(0, |at, rows| {
            run(rows, at);
            at + rows.len()
        });
    }
    Ok((starts, total))
}
