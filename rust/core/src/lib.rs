//! The hot path of quietmc, with no Python in it.
//!
//! Functions are nodes of a [`graph::Graph`], which is lowered to tapes.
//! A [`Program`] is a chain of stages. Each draws random numbers and runs a [`Tape`] on a
//! [block](LANES) of samples, once or once a time step. A [`Job`] runs a program over a range
//! of samples and folds its outputs into moments, an array, a projection or a least-squares fit.
//!
//! A block's random numbers depend only on the key and the block's number, and partial
//! results merge along a fixed tree, so the number of threads never changes a bit.

mod adjoint;
mod basis;
mod block;
mod column;
mod error;
pub mod graph;
mod job;
mod least_squares;
mod machine;
mod math;
mod matrix;
mod noise;
mod pareto;
mod pieces;
mod program;
mod simd;
mod sink;
mod spline;
mod tape;
#[cfg(test)]
mod testing;
mod threads;

pub use basis::Terms;
pub use block::LANES;
pub use column::Column;
pub use error::{Error, NotFinite, Result};
pub use job::Job;
pub use job::LARGEST_LEAF;
pub use least_squares::{Bayes, Design, Fit, Posterior, Products};
pub use machine::Host;
pub use matrix::Matrix;
pub use noise::{Draw, KeptDraws, Key, Layout, Net, Skeleton, Source};
pub use pareto::pareto_shape;
pub use pieces::Pieces;
pub use program::{Adjoint, Bindings, Passes, Program, Stage};
pub use simd::Level;
pub use sink::{EXTREMES, Extremes, Moments};
pub use spline::Grid;
pub use tape::{Lookup, Loop, Node, Op, Tape};
