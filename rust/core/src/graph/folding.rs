//! Operations on nodes, shortened wherever that changes no finite result.

use super::{Graph, Id, Kind};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::tape::Op;

/// Whole and half powers up to this are products, which are faster and more accurate.
const MOST_POWER: f64 = 32.0;

impl Graph {
    /// The shortest node that equals this kind on these arguments.
    pub fn folded(&mut self, kind: Kind, arguments: &[Id]) -> Result<Id> {
        // A derivative of a vector may be a scalar, which stands for every entry.
        if let (Kind::Entry(_), &[scalar]) = (&kind, arguments)
            && self.size(scalar) == 0
        {
            return Ok(scalar);
        }
        let size = self.size_of(&kind, arguments)?;
        let shorter = match &kind {
            Kind::Apply(op) => self.elementwise(*op, arguments, size)?,
            Kind::Column(column) if column.is_uniform() => Some(self.constant(column.values()[0])),
            Kind::Join if arguments.iter().all(|&id| id == arguments[0]) => Some(arguments[0]),
            Kind::Join => self.numbers(arguments).map(|all| self.column(all)).transpose()?,
            Kind::Product(matrix) => {
                self.numbers(arguments).map(|all| self.column(matrix.times(&all))).transpose()?
            }
            &Kind::Entry(index) => match self.kind(arguments[0]) {
                Kind::Column(column) => Some(self.constant(column.values()[index as usize])),
                Kind::Join => Some(self.arguments(arguments[0])[index as usize]),
                _ => None,
            },
            _ => None,
        };
        Ok(shorter.unwrap_or_else(|| self.shared_node(kind, arguments, size)))
    }

    /// An elementwise operation.
    pub fn apply(&mut self, op: Op, arguments: &[Id]) -> Result<Id> {
        self.folded(Kind::Apply(op), arguments)
    }

    /// The vector of some numbers.
    pub fn column(&mut self, numbers: Vec<f64>) -> Result<Id> {
        self.folded(Kind::Column(Matrix::new(numbers, 1)?), &[])
    }

    fn numbers(&self, scalars: &[Id]) -> Option<Vec<f64>> {
        scalars.iter().map(|&id| self.value(id)).collect()
    }

    fn elementwise(&mut self, op: Op, arguments: &[Id], size: usize) -> Result<Option<Id>> {
        let is_number = |&id: &Id| matches!(self.kind(id), Kind::Constant(_) | Kind::Column(_));
        let is_known = arguments.iter().all(is_number);
        // A whole power of a number is exact as a product.
        if (!is_known || op == Op::Pow)
            && let Some(shorter) = self.shortcut(op, arguments)?
        {
            return Ok(Some(shorter));
        }
        if !is_known {
            return Ok(None);
        }
        let entries = |&id: &Id| match self.kind(id) {
            Kind::Column(column) => column.values().to_vec(),
            _ => self.value(id).into_iter().cycle().take(size.max(1)).collect(),
        };
        let results = op.on_columns(&arguments.iter().map(entries).collect::<Vec<_>>())?;
        Ok(Some(if size == 0 { self.constant(results[0]) } else { self.column(results)? }))
    }

    /// The argument of a node, if it applies this function.
    fn inside(&self, id: Id, op: Op) -> Option<Id> {
        (*self.kind(id) == Kind::Apply(op)).then(|| self.arguments(id)[0])
    }

    fn shortcut(&mut self, op: Op, arguments: &[Id]) -> Result<Option<Id>> {
        match (op, arguments) {
            (Op::Add, &[a, b]) => self.add(a, b),
            (Op::Sub, &[a, b]) => self.subtract(a, b),
            (Op::Mul, &[a, b]) => self.multiply(a, b),
            (Op::Div, &[a, b]) => self.divide(a, b),
            (Op::Pow, &[a, b]) => match self.value(b) {
                Some(n) if (2.0 * n).fract() == 0.0 && n.abs() <= MOST_POWER => {
                    self.power(a, n).map(Some)
                }
                _ => Ok(None),
            },
            (Op::Where, &[condition, a, b]) => self.choose(condition, a, b),
            (Op::Neg, &[a]) => Ok(self.inside(a, Op::Neg)),
            // ndtri(ndtr(z)) is z, but computing it would round the upper tail's chances to 1.
            (Op::Ndtri, &[u]) => Ok(self.inside(u, Op::Ndtr)),
            (Op::Ndtr, &[z]) => {
                Ok(self.inside(z, Op::Ndtri).filter(|&u| matches!(self.kind(u), Kind::Draw(_))))
            }
            _ => Ok(None),
        }
    }

    fn add(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        if self.value(b).is_some() {
            return self.apply(Op::Add, &[b, a]).map(Some);
        }
        if self.value(a) == Some(0.0) {
            return Ok(Some(b));
        }
        if let Some(negated) = self.inside(b, Op::Neg) {
            return self.apply(Op::Sub, &[a, negated]).map(Some);
        }
        self.inside(a, Op::Neg).map(|negated| self.apply(Op::Sub, &[b, negated])).transpose()
    }

    fn subtract(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        if self.value(b) == Some(0.0) {
            return Ok(Some(a));
        }
        if self.value(a) == Some(0.0) {
            return self.apply(Op::Neg, &[b]).map(Some);
        }
        self.inside(b, Op::Neg).map(|negated| self.apply(Op::Add, &[a, negated])).transpose()
    }

    fn multiply(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        if self.value(b).is_some() {
            return self.apply(Op::Mul, &[b, a]).map(Some);
        }
        let Some(factor) = self.value(a) else { return Ok(None) };
        if let Some(negated) = self.inside(b, Op::Neg) {
            let opposite = self.constant(-factor);
            return self.apply(Op::Mul, &[opposite, negated]).map(Some);
        }
        match factor {
            0.0 => Ok(Some(self.constant(0.0))),
            1.0 => Ok(Some(b)),
            -1.0 => self.apply(Op::Neg, &[b]).map(Some),
            _ => Ok(None),
        }
    }

    fn divide(&mut self, a: Id, b: Id) -> Result<Option<Id>> {
        // Only a power of two has an exact reciprocal, and its fraction has no bits.
        if let Some(divisor) = self.value(b).filter(|x| x.is_normal() && x.to_bits() << 12 == 0) {
            let reciprocal = self.constant(1.0 / divisor);
            return self.apply(Op::Mul, &[a, reciprocal]).map(Some);
        }
        Ok((self.value(a) == Some(0.0)).then(|| self.constant(0.0)))
    }

    fn power(&mut self, base: Id, exponent: f64) -> Result<Id> {
        let one = self.constant(1.0);
        if exponent < 0.0 {
            let below = self.power(base, -exponent)?;
            return self.apply(Op::Div, &[one, below]);
        }
        if exponent.fract() != 0.0 {
            let factors = [self.power(base, exponent - 0.5)?, self.apply(Op::Sqrt, &[base])?];
            return self.apply(Op::Mul, &factors);
        }
        if exponent < 2.0 {
            return Ok(if exponent == 0.0 { one } else { base });
        }
        let half = self.power(base, (exponent / 2.0).floor())?;
        let square = self.apply(Op::Mul, &[half, half])?;
        if exponent % 2.0 == 0.0 { Ok(square) } else { self.apply(Op::Mul, &[square, base]) }
    }

    fn choose(&mut self, condition: Id, a: Id, b: Id) -> Result<Option<Id>> {
        if let Some(truth) = self.value(condition) {
            return Ok(Some(if truth == 0.0 { b } else { a }));
        }
        if self.inside(b, Op::Where) == Some(condition) {
            return self.apply(Op::Where, &[condition, a, self.arguments(b)[2]]).map(Some);
        }
        Ok((a == b).then_some(a))
    }
}
