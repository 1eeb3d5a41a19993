//! Facts about an undirected graph that an embedding must respect.

pub const FAR: usize = usize::MAX;

pub struct Graph {
    pub neighbours: Vec<Vec<usize>>,
}

/// What a breadth-first search from one node finds.
pub struct Survey {
    /// The reachable nodes, nearest first.
    pub reached: Vec<usize>,
    pub distances: Vec<usize>,
    /// The length of the shortest cycle through the node, or [`FAR`].
    pub girth: usize,
    /// Whether the node's component has a cycle of odd length.
    pub odd: bool,
}

impl Survey {
    /// Whether a node is an odd number of edges away.
    pub fn side(&self, node: usize) -> usize {
        self.distances[node] % 2
    }

    /// The nodes of a component that could take each side of a connected `guest`.
    ///
    /// Without an odd cycle, each side of the guest lies within one side of its host.
    pub fn hosts(&self, guest: &Self) -> [Vec<usize>; 2] {
        let sizes = |survey: &Self| {
            let odd: usize = survey.reached.iter().map(|&node| survey.side(node)).sum();
            [survey.reached.len() - odd, odd]
        };
        let (room, need) = (sizes(self), sizes(guest));
        let fits = |flip: usize| match self.odd {
            true => self.reached.len() >= guest.reached.len(),
            false => !guest.odd && room[flip] >= need[0] && room[1 - flip] >= need[1],
        };
        [0, 1].map(|side| {
            let nodes = self.reached.iter().copied();
            nodes.filter(|&node| fits(self.side(node) ^ side)).collect()
        })
    }
}

impl Graph {
    pub fn new(size: usize, edges: impl IntoIterator<Item = [usize; 2]>) -> Self {
        let mut neighbours = vec![Vec::new(); size];
        for [a, b] in edges {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        for list in &mut neighbours {
            list.sort_unstable();
            list.dedup();
        }
        Self { neighbours }
    }

    pub fn size(&self) -> usize {
        self.neighbours.len()
    }

    pub fn degree(&self, node: usize) -> usize {
        self.neighbours[node].len()
    }

    pub fn survey(&self, start: usize) -> Survey {
        let mut distances = vec![FAR; self.size()];
        // The neighbour of `start` through which each node was reached.
        let mut branch = vec![FAR; self.size()];
        let mut reached = Vec::with_capacity(self.size());
        let (mut girth, mut odd, mut next) = (FAR, false, 0);
        reached.push(start);
        distances[start] = 0;
        while let Some(&node) = reached.get(next) {
            next += 1;
            for &other in &self.neighbours[node] {
                if distances[other] == FAR {
                    distances[other] = distances[node] + 1;
                    branch[other] = if node == start { other } else { branch[node] };
                    reached.push(other);
                } else if other != start {
                    odd |= distances[other] == distances[node];
                    if branch[other] != branch[node] {
                        girth = girth.min(distances[node] + distances[other] + 1);
                    }
                }
            }
        }
        Survey {
            reached,
            distances,
            girth,
            odd,
        }
    }

    /// One survey of each connected component, from its lowest node.
    pub fn components(&self) -> Vec<Survey> {
        let mut seen = vec![false; self.size()];
        let mut components = Vec::new();
        for node in 0..self.size() {
            if !seen[node] {
                let survey = self.survey(node);
                survey
                    .reached
                    .iter()
                    .for_each(|&member| seen[member] = true);
                components.push(survey);
            }
        }
        components
    }

    /// If the graph is one chain or ring of three or more: its nodes in order, and whether a ring.
    pub fn line(&self) -> Option<(Vec<usize>, bool)> {
        if self.size() < 3 || self.neighbours.iter().any(|beside| beside.len() > 2) {
            return None;
        }
        let end = (0..self.size()).find(|&node| self.degree(node) < 2);
        let (mut nodes, mut before) = (vec![end.unwrap_or(0)], FAR);
        while let Some(&node) = nodes.last()
            && let Some(&next) = self.neighbours[node].iter().find(|&&next| next != before)
            && next != nodes[0]
        {
            nodes.push(next);
            before = node;
        }
        (nodes.len() == self.size()).then_some((nodes, end.is_none()))
    }

    pub fn has_cycle(&self, component: &[usize]) -> bool {
        component
            .iter()
            .map(|&node| self.degree(node))
            .sum::<usize>()
            >= 2 * component.len()
    }
}
