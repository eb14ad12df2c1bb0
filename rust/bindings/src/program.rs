//! Programs, from their description in Python lists.

use std::sync::Arc;

use numpy::{Ix2, PyArray2};
use pyo3::prelude::*;
use quietmc_core::{self as engine, Adjoint, Layout, Loop, Passes, Skeleton, Stage, Tape};

use crate::arrays::Input;
use crate::flat::Flat;
use crate::host::guard;

/// A basis as products of factors: one row of factor numbers a function, padded with -1.
#[pyclass(frozen, module = "quietmc._core")]
pub struct Terms(pub Arc<engine::Terms>, Py<PyArray2<i64>>);

#[pymethods]
impl Terms {
    #[new]
    fn new(factor_count: usize, array: Input<i64, Ix2>) -> PyResult<Self> {
        let terms = array.as_array();
        let factor =
            |&number: &i64| (number >= 0).then(|| u32::try_from(number).unwrap_or(u32::MAX));
        let rows = terms.rows().into_iter().map(|row| row.into_iter().filter_map(factor));
        let compiled = guard(|| engine::Terms::new(factor_count, rows))?;
        Ok(Self(Arc::new(compiled), (**array).clone().unbind()))
    }

    /// What it was made from, for copies and files.
    fn __getnewargs__(&self, py: Python) -> (usize, Py<PyArray2<i64>>) {
        (self.0.factor_count(), self.1.clone_ref(py))
    }
}

/// A stage: its count of inputs, its nodes, the laws it draws, its repeats, any pending
/// output with the expected passes, the fields of `Layout`, any fields of `Adjoint`, and any
/// stops.
type StageParts<'py> = (
    usize,
    Bound<'py, Flat>,
    Vec<String>,
    usize,
    Option<(usize, f64)>,
    (Vec<f64>, Vec<Vec<f64>>, bool),
    Option<(Option<usize>, usize, usize, usize)>,
    Option<Vec<usize>>,
);

fn stage(parts: StageParts) -> PyResult<Stage> {
    let (inputs, flat, draws, repeats, passes, layout, adjoint, stops) = parts;
    let (reverses, recalled, deposits, sums) = adjoint.unwrap_or_default();
    let (times, leading, holds_first) = layout;
    let Flat { main: (nodes, outputs), loops, .. } = flat.get();
    guard(|| {
        let draws = draws.iter().map(|law| law.parse()).collect::<engine::Result<_>>()?;
        let passes = passes.map(|(pending, expected)| Passes { pending, expected });
        let tape = Tape::compile(inputs, nodes.clone(), outputs)?;
        let loops = loops.iter().map(|rows| Loop::compile(&tape, rows.clone()));
        let loops = loops.collect::<engine::Result<_>>()?;
        let layout = Layout { times, leading, holds_first };
        let mut stage = Stage::new(tape, draws, repeats, passes, &layout)?;
        stage.adjoint = Adjoint { reverses, recalled, deposits, sums };
        (stage.loops, stage.stops) = (loops, stops);
        Ok(stage)
    })
}

/// The steps at which the segments of a bridge end. A direction's drift is constant on each.
#[pyfunction]
pub fn segment_ends(steps: usize, motions: usize, times: Vec<f64>) -> PyResult<Vec<usize>> {
    guard(|| Skeleton::new(steps, motions, &Layout { times, ..Layout::default() }))
        .map(|plan| plan.ends())
}

/// Compiled stages.
#[pyclass(frozen)]
pub struct Program(pub engine::Program);

#[pymethods]
impl Program {
    #[new]
    fn new(stages: Vec<StageParts>) -> PyResult<Self> {
        let stages = stages.into_iter().map(stage).collect::<PyResult<_>>()?;
        guard(|| engine::Program::new(stages)).map(Self)
    }

    #[getter]
    fn cost(&self) -> f64 {
        self.0.cost()
    }
}
