//! From scalars that are alike to one vector, and back.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::{Foreign, Graph, Id, Ids, Kind};
use crate::error::Result;

/// Fewer scalars than this gain too little from being one vector.
pub(super) const LEAST_ROLLED: usize = 8;
/// Scalars stay apart if one vector would compute their parts more than this many times over.
const MOST_REPETITION: usize = 2;

/// Scalars, and the vector whose entries they are.
pub struct Group {
    /// Their positions among all that were given.
    pub places: Vec<usize>,
    /// It is a scalar if they are all the same.
    pub vector: Id,
}

impl Graph {
    /// Whether it is a vector whose entries each come from those of its arguments.
    pub(super) fn is_elementwise(&self, id: Id) -> bool {
        self.size(id) > 0 && matches!(self.kind(id), Kind::Apply(_) | Kind::Foreign(..))
    }

    /// Gathers the scalars that differ only in their numbers and their variables.
    ///
    /// A part that many of them share is joined whole, unless it is `opened`.
    pub fn rolled(&mut self, scalars: &[Id], opened: &FxHashSet<Id>) -> Result<Vec<Group>> {
        let shapes = self.shapes(scalars);
        let (mut numbers, mut alike) = (FxHashMap::default(), Vec::<Vec<usize>>::new());
        for (place, scalar) in scalars.iter().enumerate() {
            let number = *numbers.entry(shapes[scalar]).or_insert(alike.len());
            alike.resize_with(alike.len().max(number + 1), Vec::new);
            alike[number].push(place);
        }
        let mut groups = Vec::new();
        for places in alike {
            let rows: Vec<Id> = places.iter().map(|&place| scalars[place]).collect();
            let vector = if rows.len() < LEAST_ROLLED { None } else { self.roll(rows, opened)? };
            match vector {
                Some(vector) => groups.push(Group { places, vector }),
                None => groups
                    .extend(places.iter().map(|&k| Group { places: vec![k], vector: scalars[k] })),
            }
        }
        Ok(groups)
    }

    /// Whether scalars of this one's kind can be one operation on vectors.
    fn can_roll(&self, id: Id) -> bool {
        match self.kind(id) {
            Kind::Foreign(kind, _) => !matches!(kind, Foreign::Call | Foreign::Slope),
            kind => matches!(kind, Kind::Apply(_)),
        }
    }

    /// The vector that a scalar is an entry of, if that is elementwise.
    fn source(&self, id: Id) -> Option<(Id, usize)> {
        let &Kind::Entry(index) = self.kind(id) else { return None };
        let vector = self.arguments(id)[0];
        self.is_elementwise(vector).then_some((vector, index as usize))
    }

    /// For each part, a hash that leaves out which numbers and which variables it reads.
    fn shapes(&self, scalars: &[Id]) -> FxHashMap<Id, u64> {
        let mut shapes = FxHashMap::default();
        for id in self.walk(scalars, |id| !self.can_roll(id)) {
            let shape = if self.can_roll(id) {
                let inner: smallvec::SmallVec<[u64; 3]> =
                    self.arguments(id).iter().map(|x| shapes[x]).collect();
                FxBuildHasher.hash_one((self.kind(id), inner))
            } else {
                FxBuildHasher.hash_one((self.value(id).is_some(), self.source(id).map(|x| x.0)))
            };
            shapes.insert(id, shape);
        }
        shapes
    }

    /// The vector of some scalars, unless it would repeat too much of their work.
    fn roll(&mut self, scalars: Vec<Id>, opened: &FxHashSet<Id>) -> Result<Option<Id>> {
        let mut done = FxHashMap::<Vec<Id>, Id>::default();
        let (mut covered, mut computed) = (FxHashSet::default(), 0);
        let mut pending = vec![scalars.clone()];
        while let Some(rows) = pending.pop() {
            if done.contains_key(&rows) {
                continue;
            }
            let (first, distinct) = (rows[0], rows.iter().collect::<FxHashSet<_>>().len());
            let is_opened = 2 * distinct > rows.len() || (distinct > 1 && opened.contains(&first));
            let is_alike = |&id: &Id| {
                self.kind(id) == self.kind(first)
                    && self.arguments(id).len() == self.arguments(first).len()
            };
            if !(is_opened && self.can_roll(first) && rows.iter().all(is_alike)) {
                let vector = self.gathered(&rows)?;
                done.insert(rows, vector);
                continue;
            }
            let inner: Vec<Vec<Id>> = (0..self.arguments(first).len())
                .map(|k| rows.iter().map(|&id| self.arguments(id)[k]).collect())
                .collect();
            let Some(arguments) =
                inner.iter().map(|x| done.get(x).copied()).collect::<Option<Ids>>()
            else {
                pending.push(rows);
                pending.extend(inner);
                continue;
            };
            covered.extend(rows.iter().copied());
            computed += distinct;
            if computed > MOST_REPETITION * covered.len() {
                return Ok(None);
            }
            done.insert(rows, self.folded(self.kind(first).clone(), &arguments)?);
        }
        Ok(Some(done[&scalars]))
    }

    /// The vector of some scalars, which are not looked into unless one vector has them all.
    fn gathered(&mut self, scalars: &[Id]) -> Result<Id> {
        let sources: Option<Vec<_>> = scalars.iter().map(|&id| self.source(id)).collect();
        match sources {
            Some(sources) if sources.iter().all(|source| source.0 == sources[0].0) => {
                let rows: Vec<usize> = sources.iter().map(|source| source.1).collect();
                self.selected(sources[0].0, &rows)
            }
            _ => self.folded(Kind::Join, scalars),
        }
    }

    /// The vector of some entries of another. It is a scalar for one.
    pub(super) fn selected(&mut self, vector: Id, rows: &[usize]) -> Result<Id> {
        if rows.iter().copied().eq(0..self.size(vector)) && rows.len() > 1 {
            return Ok(vector);
        }
        let mut parts = FxHashMap::default();
        for id in self.walk(&[vector], |id| !self.is_elementwise(id)) {
            let part = if self.is_elementwise(id) {
                let arguments: Ids = self.arguments(id).iter().map(|x| parts[x]).collect();
                self.folded(self.kind(id).clone(), &arguments)?
            } else if self.size(id) == 0 {
                id
            } else {
                let entries = rows.iter().map(|&row| self.folded(Kind::Entry(row as u32), &[id]));
                let entries = entries.collect::<Result<Ids>>()?;
                self.folded(Kind::Join, &entries)?
            };
            parts.insert(id, part);
        }
        Ok(parts[&vector])
    }

    /// The roots with each entry of an elementwise vector written out. Only products stay vectors.
    pub fn unrolled(&mut self, roots: &[Id]) -> Result<Vec<Id>> {
        let mut roots = roots.to_vec();
        // A join may hold entries of other vectors, which the next round comes to.
        loop {
            let mut changes = FxHashMap::default();
            for id in self.walk(&roots, |id| self.source(id).is_some()) {
                if let Some((vector, row)) = self.source(id) {
                    changes.insert(id, self.selected(vector, &[row])?);
                }
            }
            if changes.is_empty() {
                return Ok(roots);
            }
            roots = self.substitute(&roots, changes)?;
        }
    }

    /// The vectors with each part whose entries mostly repeat made a join of its few scalars.
    pub(super) fn hoisted(&mut self, vectors: &[Id]) -> Result<Vec<Id>> {
        // For each part, each row's first twin: the earliest row that is sure to equal it.
        let mut twins = FxHashMap::<Id, Vec<usize>>::default();
        for id in self.walk(vectors, |id| !self.is_elementwise(id)) {
            let (size, arguments) = (self.size(id), self.arguments(id));
            let firsts = match self.kind(id) {
                Kind::Column(column) => first_twins(column.values().iter().map(|x| x.to_bits())),
                Kind::Join => first_twins(arguments.iter()),
                _ if self.is_elementwise(id) => {
                    let inner: Option<Vec<_>> = (arguments.iter().filter(|&&x| self.size(x) > 0))
                        .map(|x| twins.get(x))
                        .collect();
                    inner.and_then(|inner| {
                        inner[1..].iter().try_fold(inner[0].clone(), |so_far, next| {
                            if so_far == **next {
                                return Some(so_far);
                            }
                            first_twins((0..size).map(|row| (so_far[row], next[row])))
                        })
                    })
                }
                _ => None,
            };
            twins.extend(firsts.map(|firsts| (id, firsts)));
        }
        let mut changes = FxHashMap::default();
        for id in self.walk(vectors, |id| twins.contains_key(&id) || !self.is_elementwise(id)) {
            if let Some(firsts) = twins.get(&id).filter(|_| self.is_elementwise(id)) {
                let mut scalars = Vec::with_capacity(firsts.len());
                for (row, &first) in firsts.iter().enumerate() {
                    scalars.push(if first < row {
                        scalars[first]
                    } else {
                        self.selected(id, &[row])?
                    });
                }
                changes.insert(id, self.folded(Kind::Join, &scalars)?);
            }
        }
        self.substitute(vectors, changes)
    }
}

/// For each key the position of the first that equals it, if at most half of them are firsts.
fn first_twins<K: std::hash::Hash + Eq>(keys: impl Iterator<Item = K>) -> Option<Vec<usize>> {
    let mut firsts = FxHashMap::default();
    let twins: Vec<usize> =
        keys.enumerate().map(|(row, key)| *firsts.entry(key).or_insert(row)).collect();
    (2 * firsts.len() <= twins.len()).then_some(twins)
}
