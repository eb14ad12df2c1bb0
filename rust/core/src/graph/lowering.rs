//! From a stage's graph to lists of steps, which need the arena no more.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::vectors::LEAST_ROLLED;
use super::{Foreign, Graph, Id, Kind};
use crate::error::{Error, Result, require};
use crate::tape::{Node, Op};

/// A node of a tape, or one that the host must still describe.
#[derive(Clone, Debug)]
pub enum Step {
    /// One that needs nothing more.
    Known(Node),
    /// An operation, the host's number for its detail, and its arguments.
    Foreign(Foreign, u32, Vec<usize>),
}

/// Steps in order, and the numbers of those that are the outputs.
#[derive(Clone, Debug, Default)]
pub struct Flat {
    /// Each reads only earlier ones.
    pub steps: Vec<Step>,
    /// They may repeat.
    pub outputs: Vec<usize>,
}

/// Outputs that one body computes, a row at a time. Each array is in the order of the rows.
#[derive(Clone, Debug, Default)]
pub struct Rows<Body> {
    /// Its scheduled nodes are a row's `numbers`, and its gathered ones are its `sources`.
    pub body: Body,
    /// What each row is given.
    pub numbers: Vec<f64>,
    /// Which of the stage's own outputs each row reads.
    pub sources: Vec<usize>,
    /// Where each output of each row belongs among the program's.
    pub places: Vec<usize>,
}

/// A stage, ready to be compiled.
#[derive(Clone, Debug, Default)]
pub struct Lowered {
    /// What runs once for each repeat.
    pub main: Flat,
    /// The nodes that depend only on variables that are not inputs, as the clock and parameters are
    /// not. They are the same for every sample, and so are computed once a repeat.
    pub scheduled: Vec<Id>,
    /// If there are any, they give the program's outputs from those of `main`.
    pub loops: Vec<Rows<Flat>>,
}

impl Graph {
    /// Lowers a stage. Outputs that are alike become loops if it `may_loop`.
    pub fn lowered(&mut self, inputs: &[Id], outputs: &[Id], may_loop: bool) -> Result<Lowered> {
        require(outputs.iter().all(|&id| self.size(id) == 0), "an output must be a scalar")?;
        let may_loop = may_loop && outputs.len() >= LEAST_ROLLED;
        let (outputs, loops) =
            if may_loop { self.in_loops(outputs)? } else { (outputs.into(), vec![]) };
        let outputs = self.unrolled(&outputs)?;
        let places: FxHashMap<Id, usize> = inputs.iter().copied().zip(0..).collect();
        let mut common = self.walk(&outputs, |_| false);
        common.retain(|id| matches!(self.kind(*id), Kind::Variable(_)) && !places.contains_key(id));
        let shared = self.functions_of_only(&outputs, &common);
        let mut uses = FxHashMap::<Id, usize>::default();
        outputs.iter().for_each(|&output| *uses.entry(output).or_default() += 1);
        let latches: FxHashMap<Id, (Id, f64)> = (outputs.iter().zip(inputs))
            .filter(|(output, _)| uses[output] == 1)
            .filter_map(|(&output, &input)| Some((output, self.latch(output, input, &shared)?)))
            .collect();
        let (mut flat, mut scheduled) = (Flattening::default(), Vec::new());
        let is_given = |id| places.contains_key(&id) || shared.contains(&id);
        // A latch's own comparison is never computed, so that a schedule has no column for each.
        let roots = outputs.iter().flat_map(|output| match latches.get(output) {
            Some(&(key, _)) => vec![key, self.arguments(*output)[1], self.arguments(*output)[2]],
            None => vec![*output],
        });
        for id in self.walk(&roots.collect::<Vec<_>>(), is_given) {
            match places.get(&id) {
                Some(&place) => flat.push(id, Step::Known(Node::Input(place))),
                None if shared.contains(&id) => {
                    flat.push(id, Step::Known(Node::Scheduled(scheduled.len())));
                    scheduled.push(id);
                }
                None => flat.push(id, self.step(id, &flat.numbers)?),
            }
        }
        for output in &outputs {
            if let Some(&(key, when)) = latches.get(output)
                && !flat.numbers.contains_key(output)
            {
                let arguments = [key, self.arguments(*output)[1], self.arguments(*output)[2]];
                let node = Node::Latch(when, arguments.map(|x| flat.numbers[&x]));
                flat.push(*output, Step::Known(node));
            }
        }
        Ok(Lowered { main: flat.finish(&outputs), scheduled, loops })
    }

    /// The key and the number, if an output is `where(key == number, new, input)` for a shared key.
    fn latch(&self, output: Id, input: Id, shared: &FxHashSet<Id>) -> Option<(Id, f64)> {
        let (Kind::Apply(Op::Where), &[condition, _, kept]) =
            (self.kind(output), self.arguments(output))
        else {
            return None;
        };
        let (Kind::Apply(Op::Equal), &[key, when]) =
            (self.kind(condition), self.arguments(condition))
        else {
            return None;
        };
        self.value(when).filter(|_| kept == input && shared.contains(&key)).map(|when| (key, when))
    }

    fn step(&self, id: Id, numbers: &FxHashMap<Id, usize>) -> Result<Step> {
        let arguments: Vec<usize> = self.arguments(id).iter().map(|x| numbers[x]).collect();
        Ok(Step::Known(match self.kind(id) {
            &Kind::Constant(bits) => Node::Constant(f64::from_bits(bits)),
            &Kind::Apply(op) => Node::Apply(op, arguments),
            &Kind::Foreign(kind, detail) => return Ok(Step::Foreign(kind, detail, arguments)),
            &(Kind::Item(index) | Kind::Entry(index)) => {
                Node::Item { call: arguments[0], index: index as usize }
            }
            Kind::Product(matrix) => Node::Product(matrix.clone(), arguments),
            Kind::Variable(_) | Kind::Draw(_) => return Err(Error::Unbound(id)),
            Kind::Column(_) | Kind::Join => return Err(Error::Invalid("a stray vector".into())),
        }))
    }

    /// The scalars that loops read, and those loops. With no loops, the scalars are the outputs.
    fn in_loops(&mut self, outputs: &[Id]) -> Result<(Vec<Id>, Vec<Rows<Flat>>)> {
        let groups = self.rolled(outputs, &FxHashSet::default())?;
        let vectors = self.hoisted(&groups.iter().map(|group| group.vector).collect::<Vec<_>>())?;
        // Vectors of one length share a loop, since they often share most of their work.
        let mut by_length = BTreeMap::<usize, Vec<(Id, Vec<usize>)>>::new();
        let mut apart = Vec::new();
        for (group, vector) in groups.into_iter().zip(vectors) {
            if self.is_elementwise(vector) {
                by_length.entry(group.places.len()).or_default().push((vector, group.places));
            } else {
                apart.extend(group.places);
            }
        }
        let looped = by_length.values().map(|members| {
            self.operations(&members.iter().map(|member| member.0).collect::<Vec<_>>(), true)
        });
        // Loops of different lengths share nothing, where their scalars may have shared much.
        if by_length.is_empty() || 2 * looped.sum::<usize>() > 3 * self.operations(outputs, false) {
            return Ok((outputs.to_vec(), Vec::new()));
        }
        if !apart.is_empty() {
            let scalars: Vec<Id> = apart.iter().map(|&place| outputs[place]).collect();
            by_length
                .entry(apart.len())
                .or_default()
                .push((self.node(Kind::Join, &scalars)?, apart));
        }
        let mut read = Numbering::default();
        let loops =
            by_length.iter().map(|(&length, members)| self.rows(length, members, &mut read));
        let loops = loops.collect::<Result<_>>()?;
        Ok((read.order, loops))
    }

    /// The elementwise operations under some roots, each entry counted, in vectors alone or in all.
    fn operations(&self, roots: &[Id], in_vectors: bool) -> usize {
        let parts = self.walk(roots, |id| in_vectors && !self.is_elementwise(id));
        let count = |&id: &Id| match self.size(id) {
            0 => usize::from(!in_vectors && !self.arguments(id).is_empty()),
            size => size * usize::from(self.is_elementwise(id)),
        };
        parts.iter().map(count).sum()
    }

    fn rows(
        &mut self,
        length: usize,
        members: &[(Id, Vec<usize>)],
        read: &mut Numbering,
    ) -> Result<Rows<Flat>> {
        let vectors: Vec<Id> = members.iter().map(|member| member.0).collect();
        let (mut body, mut columns, mut gathered) = (Flattening::default(), vec![], vec![]);
        for id in self.walk(&vectors, |id| !self.is_elementwise(id)) {
            let step = if self.is_elementwise(id) || self.value(id).is_some() {
                self.step(id, &body.numbers)?
            } else if let Kind::Column(column) = self.kind(id) {
                columns.push(column.clone());
                Step::Known(Node::Scheduled(columns.len() - 1))
            } else {
                gathered.push(id);
                Step::Known(Node::Gathered(gathered.len() - 1))
            };
            body.push(id, step);
        }
        let mut rows = Rows { body: body.finish(&vectors), ..Rows::default() };
        for row in 0..length {
            rows.numbers.extend(columns.iter().map(|column| column.values()[row]));
            rows.places.extend(members.iter().map(|member| member.1[row]));
            for &id in &gathered {
                rows.sources.push(read.number(self.folded(Kind::Entry(row as u32), &[id])?));
            }
        }
        Ok(rows)
    }
}

#[derive(Default)]
struct Flattening {
    steps: Vec<Step>,
    numbers: FxHashMap<Id, usize>,
}

impl Flattening {
    fn push(&mut self, id: Id, step: Step) {
        self.numbers.insert(id, self.steps.len());
        self.steps.push(step);
    }

    fn finish(self, outputs: &[Id]) -> Flat {
        Flat { outputs: outputs.iter().map(|id| self.numbers[id]).collect(), steps: self.steps }
    }
}

/// Distinct nodes, in the order in which they were first met.
#[derive(Default)]
struct Numbering {
    order: Vec<Id>,
    numbers: FxHashMap<Id, usize>,
}

impl Numbering {
    fn number(&mut self, id: Id) -> usize {
        *self.numbers.entry(id).or_insert_with(|| {
            self.order.push(id);
            self.order.len() - 1
        })
    }
}
