//! The expression graph: an arena of shared nodes, and the passes over it.
//!
//! A node is a scalar or a vector. Elementwise operations take both, and a scalar then stands for
//! every entry. A vector is a [`Kind::Column`], a [`Kind::Join`] or a [`Kind::Product`], or is
//! elementwise in those. No pass recurses, so a long chain cannot overflow the stack.

mod folding;
mod lowering;
mod passes;
#[cfg(test)]
mod tests;
mod vectors;

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

pub use lowering::{Flat, Lowered, Rows, Step};

use crate::error::{Result, require};
use crate::matrix::Matrix;
use crate::tape::Op;

/// A node's place in its [`Graph`].
pub type Id = u32;

pub(crate) type Ids = SmallVec<[Id; 3]>;

/// An operation whose detail only the host understands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Foreign {
    /// A function of the host, whose results are its [`Kind::Item`]s.
    Call,
    /// A sum over a basis.
    Expand,
    /// A sum of splines.
    Spline,
    /// Polynomials between knots.
    Interpolate,
    /// A mark for a derivative, which the host replaces before anything runs.
    Slope,
}

/// What a node is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A number, by its bits. Those tell the zeros apart, and make NaN equal itself.
    Constant(u64),
    /// A variable, by a number of its own.
    Variable(u64),
    /// A random variable, by a number of its own.
    Draw(u64),
    /// An elementwise operation.
    Apply(Op),
    /// One with the host's number for its detail.
    Foreign(Foreign, u32),
    /// One result of a call.
    Item(u32),
    /// A vector of numbers, which are not all alike.
    Column(Matrix),
    /// The vector of its scalar arguments.
    Join,
    /// A matrix of numbers times the vector of its scalar arguments.
    Product(Matrix),
    /// One entry of a vector.
    Entry(u32),
}

#[derive(Debug)]
struct Node {
    kind: Kind,
    arguments: Ids,
    /// Its entries, or 0 for a scalar.
    size: u32,
}

/// Nodes, of which no two are equal.
#[derive(Debug, Default)]
pub struct Graph {
    nodes: Vec<Node>,
    /// The places in `nodes` that are unused.
    free: Vec<Id>,
    shared: HashTable<Id>,
    leaves_made: u64,
}

fn hash(kind: &Kind, arguments: &[Id]) -> u64 {
    FxBuildHasher.hash_one((kind, arguments))
}

impl Graph {
    /// What a node is.
    pub fn kind(&self, id: Id) -> &Kind {
        &self.nodes[id as usize].kind
    }

    /// Its arguments.
    pub fn arguments(&self, id: Id) -> &[Id] {
        &self.nodes[id as usize].arguments
    }

    /// Its entries, or 0 for a scalar.
    pub fn size(&self, id: Id) -> usize {
        self.nodes[id as usize].size as usize
    }

    /// Its number, if it is a constant.
    pub fn value(&self, id: Id) -> Option<f64> {
        match *self.kind(id) {
            Kind::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// How many nodes it holds.
    pub fn count(&self) -> usize {
        self.shared.len()
    }

    /// The node of a number.
    pub fn constant(&mut self, number: f64) -> Id {
        self.shared_node(Kind::Constant(number.to_bits()), &[], 0)
    }

    /// A new leaf, where `kind` is [`Kind::Variable`] or [`Kind::Draw`].
    pub fn leaf(&mut self, kind: fn(u64) -> Kind) -> Id {
        self.leaves_made += 1;
        self.shared_node(kind(self.leaves_made), &[], 0)
    }

    /// The node of this kind and these arguments, with nothing folded.
    pub fn node(&mut self, kind: Kind, arguments: &[Id]) -> Result<Id> {
        let size = self.size_of(&kind, arguments)?;
        Ok(self.shared_node(kind, arguments, size))
    }

    fn size_of(&self, kind: &Kind, arguments: &[Id]) -> Result<usize> {
        let sizes = || arguments.iter().map(|&argument| self.size(argument));
        let widest = sizes().max().unwrap_or(0);
        let is_aligned = sizes().all(|size| size == 0 || size == widest);
        let (size, is_sound) = match kind {
            Kind::Constant(_) | Kind::Variable(_) | Kind::Draw(_) => (0, arguments.is_empty()),
            Kind::Apply(op) => (widest, is_aligned && arguments.len() == op.arity()),
            Kind::Foreign(Foreign::Call, _) => (0, widest == 0),
            Kind::Foreign(..) => (widest, is_aligned),
            Kind::Item(_) => (0, widest == 0 && arguments.len() == 1),
            Kind::Column(column) => (column.rows(), arguments.is_empty() && column.columns() == 1),
            Kind::Join => (arguments.len(), widest == 0 && !arguments.is_empty()),
            Kind::Product(matrix) => {
                (matrix.rows(), widest == 0 && arguments.len() == matrix.columns())
            }
            Kind::Entry(index) => (0, arguments.len() == 1 && (*index as usize) < widest),
        };
        require(is_sound, "an operation's arguments must be as many and as long as it takes")?;
        Ok(size)
    }

    fn shared_node(&mut self, kind: Kind, arguments: &[Id], size: usize) -> Id {
        let Self { nodes, free, shared, .. } = self;
        let key = hash(&kind, arguments);
        let is_same = |&id: &Id| {
            let node = &nodes[id as usize];
            node.kind == kind && *node.arguments == *arguments
        };
        if let Some(&known) = shared.find(key, is_same) {
            return known;
        }
        let node = Node { kind, arguments: arguments.into(), size: size as u32 };
        let id = free.pop().unwrap_or(nodes.len() as Id);
        match nodes.get_mut(id as usize) {
            Some(unused) => *unused = node,
            None => nodes.push(node),
        }
        shared.insert_unique(key, id, |&id| {
            hash(&nodes[id as usize].kind, &nodes[id as usize].arguments)
        });
        id
    }

    /// Frees every node that the roots do not reach. Returns for each place whether it is kept.
    pub fn sweep(&mut self, roots: impl IntoIterator<Item = Id>) -> Vec<bool> {
        let mut is_kept = vec![false; self.nodes.len()];
        let mut pending: Vec<Id> = roots.into_iter().collect();
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut is_kept[id as usize], true) {
                pending.extend(self.arguments(id));
            }
        }
        self.shared.retain(|id| is_kept[*id as usize]);
        self.nodes.truncate(is_kept.iter().rposition(|&kept| kept).map_or(0, |last| last + 1));
        self.free.clear();
        // The lowest places are used first, so that the arena can shrink again.
        for (id, node) in self.nodes.iter_mut().enumerate().rev().filter(|(id, _)| !is_kept[*id]) {
            *node = Node { kind: Kind::Join, arguments: Ids::new(), size: 0 };
            self.free.push(id as Id);
        }
        let nodes = &self.nodes;
        self.shared.shrink_to(2 * self.shared.len(), |&id| {
            hash(&nodes[id as usize].kind, &nodes[id as usize].arguments)
        });
        self.nodes.shrink_to(2 * self.nodes.len());
        is_kept
    }
}
