//! Expression graphs as register tapes, run on a block of samples at a time.

mod backend;
mod compile;
mod execute;
#[cfg(target_arch = "x86_64")]
mod generated;
mod loops;
mod op;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use execute::{Execute, Registers};
pub use loops::Loop;
pub use op::Op;

use crate::basis::Terms;
use crate::matrix::{Matrix, Tiles};
use crate::pieces::Pieces;
use crate::spline::Grid;
use backend::Backend;

/// What the coefficients in a table stand for.
#[derive(Clone, Debug)]
pub enum Lookup {
    /// A basis. It takes the place of the first coefficient, and the factors.
    Basis(Arc<Terms>),
    /// Splines on a grid. It takes the place of the first coefficient, a position along each
    /// axis, and a weight for each spline.
    Splines(Grid),
    /// Polynomials between knots. It takes a coordinate along each axis.
    Pieces(Arc<Pieces>),
}

impl Lookup {
    /// How many coefficients it reads.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Basis(terms) => terms.size(),
            Self::Splines(grid) => grid.size(),
            Self::Pieces(pieces) => pieces.size(),
        }
    }

    fn takes(&self, arguments: usize) -> bool {
        match self {
            Self::Basis(terms) => arguments == 1 + terms.factor_count(),
            Self::Splines(grid) => {
                grid.is_sound() && arguments == 1 + grid.nodes.len() + grid.width
            }
            Self::Pieces(pieces) => arguments == pieces.axes(),
        }
    }
}

/// A node of an expression graph. Its arguments are the numbers of earlier nodes.
#[derive(Clone, Debug)]
pub enum Node {
    /// One of the tape's inputs.
    Input(usize),
    /// A number.
    Constant(f64),
    /// One of the scalars that are given anew for each repeat of a stage.
    Scheduled(usize),
    /// In the body of a [`Loop`], one of the values that are given anew for each row.
    Gathered(usize),
    /// An elementwise operation.
    Apply(Op, Vec<usize>),
    /// `(p a) b + q c`, from the constants `[p, q]` and the arguments `[a, b, c]`.
    Scaled([f64; 2], [usize; 3]),
    /// A sum with coefficients from a table.
    Read {
        /// Which table.
        table: usize,
        /// What the coefficients multiply.
        lookup: Lookup,
        /// What `lookup` takes.
        arguments: Vec<usize>,
    },
    /// A call to the host. It has no value of its own.
    Call {
        /// Which of the host's functions.
        function: usize,
        /// What it is given.
        arguments: Vec<usize>,
        /// How many values it returns.
        results: usize,
    },
    /// A matrix times its arguments. It has no value of its own.
    Product(Matrix, Vec<usize>),
    /// An output that is `new` if `key` equals the number, and otherwise the input `kept`, from the
    /// arguments `[key, new, kept]`. The key is scheduled, so on most repeats it costs nothing.
    Latch(f64, [usize; 3]),
    /// One value returned by a call or a product.
    Item {
        /// Its node.
        call: usize,
        /// Which of its results.
        index: usize,
    },
}

/// Where an instruction finds a value.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Operand {
    Register(usize),
    Constant(f64),
    Scheduled(usize),
    Gathered(usize),
}

#[derive(Clone, Debug)]
pub(crate) enum Instruction {
    /// Operands beyond the operation's arity are padding.
    Apply { op: Op, operands: [Operand; 3], to: usize },
    /// As [`Node::Scaled`].
    Scaled { scales: [f64; 2], operands: [Operand; 3], to: usize },
    /// The sine and the cosine of one register.
    SinCos { from: usize, to: [usize; 2] },
    /// As [`Node::Read`].
    Read { table: usize, lookup: Lookup, registers: Vec<usize>, to: usize },
    /// As [`Node::Product`].
    Product { tiles: Arc<Tiles>, from: Vec<usize>, to: Vec<usize> },
}

/// The latches of one scheduled key: each one's number, and the registers that it copies between.
#[derive(Clone, Debug)]
pub(crate) struct Latches {
    pub key: usize,
    /// In the order of their numbers.
    pub copies: Vec<(f64, usize, usize)>,
}

/// A call to the host, between registers.
#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub function: usize,
    pub arguments: Vec<usize>,
    pub results: Vec<usize>,
}

/// Native instructions, and the call that interrupts them unless they end the tape.
#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub instructions: Vec<Instruction>,
    pub call: Option<Call>,
}

/// A compiled expression graph. Its inputs stand in the first registers. Only a latch writes there.
#[derive(Clone, Debug)]
pub struct Tape {
    pub(crate) inputs: usize,
    pub(crate) registers: usize,
    pub(crate) segments: Vec<Segment>,
    /// Distinct registers.
    pub(crate) outputs: Vec<usize>,
    /// How many scheduled scalars it reads.
    pub(crate) scheduled: usize,
    /// How many gathered values.
    pub(crate) gathered: usize,
    /// They run after the segments.
    pub(crate) latches: Vec<Latches>,
    /// The position and the register of each output that is not already in front.
    pub(crate) moves: Vec<(usize, usize)>,
    backend: Arc<Backend>,
}

impl Tape {
    pub(crate) fn instructions(&self) -> impl Iterator<Item = &Instruction> {
        self.segments.iter().flat_map(|segment| &segment.instructions)
    }

    pub(crate) fn calls_host(&self) -> bool {
        self.segments.len() > 1
    }

    /// The native work on one sample, in units of one addition.
    pub(crate) fn cost(&self) -> usize {
        let cost = |instruction: &Instruction| match instruction {
            Instruction::Apply { op, .. } => op.cost(),
            Instruction::Scaled { .. } => 1,
            Instruction::SinCos { .. } => Op::Tan.cost(),
            Instruction::Read { lookup: Lookup::Basis(terms), .. } => 2 + terms.operations() / 2,
            Instruction::Read { lookup: Lookup::Splines(grid), .. } => grid.cost(),
            Instruction::Read { lookup: Lookup::Pieces(pieces), .. } => pieces.cost(),
            Instruction::Product { tiles, .. } => tiles.cost(),
        };
        self.instructions().map(cost).sum()
    }
}
