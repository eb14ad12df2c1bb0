//! Passes that visit every node under some roots.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Foreign, Graph, Id, Ids, Kind};
use crate::error::Result;

impl Graph {
    /// Every node once, after its arguments, without looking inside those at which it `stops`.
    pub fn walk(&self, roots: &[Id], mut stops: impl FnMut(Id) -> bool) -> Vec<Id> {
        let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
        let mut pending = vec![(None, roots.iter())];
        while let Some((_, rest)) = pending.last_mut() {
            let Some(&id) = rest.next() else {
                order.extend(pending.pop().and_then(|(finished, _)| finished));
                continue;
            };
            if seen.insert(id) {
                let inner = self.arguments(id);
                if inner.is_empty() || stops(id) {
                    order.push(id);
                } else {
                    pending.push((Some(id), inner.iter()));
                }
            }
        }
        order
    }

    /// The roots with each key of `changes` replaced by its node, all at once.
    pub fn substitute(&mut self, roots: &[Id], mut changes: FxHashMap<Id, Id>) -> Result<Vec<Id>> {
        let current = |changes: &FxHashMap<Id, Id>, id: &Id| *changes.get(id).unwrap_or(id);
        for id in self.walk(roots, |id| changes.contains_key(&id)) {
            if changes.contains_key(&id) {
                continue;
            }
            let arguments: Ids = self.arguments(id).iter().map(|x| current(&changes, x)).collect();
            if *arguments != *self.arguments(id) {
                changes.insert(id, self.folded(self.kind(id).clone(), &arguments)?);
            }
        }
        Ok(roots.iter().map(|root| current(&changes, root)).collect())
    }

    /// The sources, and the nodes under the roots that depend on any of them.
    pub fn dependents(&self, roots: &[Id], sources: &[Id]) -> FxHashSet<Id> {
        self.spread(roots, sources, |_, _| true)
    }

    /// The sources, and the nodes that depend on those alone. No call is one, as it may be random.
    pub fn functions_of_only(&self, roots: &[Id], sources: &[Id]) -> FxHashSet<Id> {
        self.spread(roots, sources, |id, inside| {
            !matches!(self.kind(id), Kind::Foreign(Foreign::Call, _))
                && self.size(id) == 0
                && self.arguments(id).iter().all(|x| inside.contains(x) || self.value(*x).is_some())
        })
    }

    /// The nodes that the roots read, now or through links, each from a state to a formula of it.
    pub fn read_through(&self, roots: &[Id], links: &[(Id, Id)]) -> FxHashSet<Id> {
        let formulas = grouped(links.iter().copied());
        reached(roots, |id| {
            self.arguments(id).iter().chain(formulas.get(&id).into_iter().flatten())
        })
    }

    /// The sources, and the nodes that come to depend on them through such links.
    pub fn moved_through(&self, sources: &[Id], links: &[(Id, Id)]) -> FxHashSet<Id> {
        let formulas: Vec<Id> = links.iter().map(|link| link.1).collect();
        let parts = self.walk(&formulas, |_| false);
        let uses = parts.iter().flat_map(|&id| self.arguments(id).iter().map(move |&x| (x, id)));
        let users = grouped(uses.chain(links.iter().map(|&(state, formula)| (formula, state))));
        reached(sources, |id| users.get(&id).into_iter().flatten())
    }

    fn spread(
        &self,
        roots: &[Id],
        sources: &[Id],
        admits: impl Fn(Id, &FxHashSet<Id>) -> bool,
    ) -> FxHashSet<Id> {
        let mut inside: FxHashSet<Id> = sources.iter().copied().collect();
        for id in self.walk(roots, |_| false) {
            if self.arguments(id).iter().any(|x| inside.contains(x)) && admits(id, &inside) {
                inside.insert(id);
            }
        }
        inside
    }
}

fn grouped(pairs: impl Iterator<Item = (Id, Id)>) -> FxHashMap<Id, Ids> {
    let mut groups = FxHashMap::<Id, Ids>::default();
    pairs.for_each(|(key, value)| groups.entry(key).or_default().push(value));
    groups
}

fn reached<'a, I: Iterator<Item = &'a Id>>(starts: &[Id], next: impl Fn(Id) -> I) -> FxHashSet<Id> {
    let (mut seen, mut pending) = (FxHashSet::default(), starts.to_vec());
    while let Some(id) = pending.pop() {
        if seen.insert(id) {
            pending.extend(next(id));
        }
    }
    seen
}
