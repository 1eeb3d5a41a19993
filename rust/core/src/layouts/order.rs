//! The order in which to place the wires of one connected component.
//!
//! Cycles come first, the shortest soonest, because they rule out the most. Then come the
//! branches, the smallest first, so that collisions show near the step that caused them.

use std::cmp::Reverse;

use super::graph::{FAR, Graph};

const MAX_ANCHORS: usize = 2;

/// One wire's turn. Other wires are named by their position in the order.
pub struct Visit {
    pub wire: usize,
    /// Its neighbours that are already placed, in order.
    pub placed: Vec<usize>,
    /// Placed wires that it must get back to, and in how many edges.
    pub anchors: Vec<(usize, usize)>,
}

/// What lies beyond a wire, among those not yet placed.
struct Outlook {
    returns: Vec<(usize, usize)>,
    size: usize,
}

pub fn visits(
    pattern: &Graph,
    component: &[usize],
    girths: &[usize],
    root: Option<usize>,
) -> Vec<Visit> {
    let root = if root.is_some() {
        root.as_ref()
    } else if pattern.has_cycle(component) {
        component
            .iter()
            .min_by_key(|&&wire| (girths[wire], Reverse(pattern.degree(wire))))
    } else {
        component.last()
    };
    let mut position = vec![FAR; pattern.size()];
    let mut placed = vec![Vec::new(); pattern.size()];
    let mut frontier: Vec<usize> = root.into_iter().copied().collect();
    let mut visits = Vec::new();
    while let Some(most) = frontier.iter().map(|&wire| placed[wire].len()).max() {
        let tightest = frontier.iter().filter(|&&wire| placed[wire].len() == most);
        let outlooks = tightest.map(|&wire| (wire, look_ahead(pattern, wire, &position)));
        let Some((wire, outlook)) = outlooks.min_by_key(|(wire, outlook)| {
            let closes = outlook
                .returns
                .first()
                .map_or(FAR, |&(_, distance)| distance);
            (closes, Reverse(placed[*wire].last().copied()), outlook.size)
        }) else {
            break;
        };
        frontier.retain(|&other| other != wire);
        position[wire] = visits.len();
        for &other in pattern.neighbours[wire]
            .iter()
            .filter(|&&other| position[other] == FAR)
        {
            if placed[other].is_empty() {
                frontier.push(other);
            }
            placed[other].push(visits.len());
        }
        let placed = std::mem::take(&mut placed[wire]);
        let mut anchors = outlook.returns;
        anchors.retain(|(anchor, _)| !placed.contains(anchor));
        visits.push(Visit {
            wire,
            placed,
            anchors,
        });
    }
    visits
}

fn look_ahead(pattern: &Graph, start: usize, position: &[usize]) -> Outlook {
    let mut seen = vec![false; pattern.size()];
    let mut queue = vec![(start, 0)];
    let (mut returns, mut next) = (Vec::new(), 0);
    seen[start] = true;
    while next < queue.len() && returns.len() < MAX_ANCHORS {
        let (wire, distance) = queue[next];
        next += 1;
        for &other in &pattern.neighbours[wire] {
            if seen[other] || (wire == start && position[other] != FAR) {
                continue;
            }
            seen[other] = true;
            match position[other] {
                FAR => queue.push((other, distance + 1)),
                anchor => returns.push((anchor, distance + 1)),
            }
        }
    }
    returns.truncate(MAX_ANCHORS);
    Outlook {
        returns,
        size: queue.len(),
    }
}
