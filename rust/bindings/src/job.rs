//! Jobs, and their results as arrays.

use ndarray::{Array2, Array3, ArrayView3};
use numpy::{IntoPyArray, Ix1, Ix3, PyArray1, PyArray2, PyArray3};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use quietmc_core::{
    self as engine, Bindings, Column, Design, EXTREMES, Extremes, Host, Key, Level, Moments, Net,
    Source,
};

use crate::arrays::{Input, Output};
use crate::host::{detached, guard};
use crate::program::{Program, Terms};

type Array<'py> = Input<'py, f64, Ix1>;

/// Room for the draws of so many samples.
#[pyclass(frozen, module = "quietmc._core")]
pub struct KeptDraws(engine::KeptDraws);

#[pymethods]
impl KeptDraws {
    #[new]
    fn new(samples: u32) -> Self {
        Self(engine::KeptDraws::new(samples as usize))
    }
}

/// Which samples to run on.
#[derive(FromPyObject)]
struct Samples<'py> {
    count: usize,
    data: Vec<Array<'py>>,
    strides: Vec<usize>,
    key: Key,
    first_block: u64,
    start: usize,
    period: Option<usize>,
    net: Option<(usize, usize)>,
}

/// A program with all that it reads, and the samples to run it on.
#[derive(FromPyObject)]
pub struct Job<'py> {
    program: Py<Program>,
    schedules: Vec<Array<'py>>,
    tables: Vec<Array<'py>>,
    callbacks: Vec<Py<PyAny>>,
    samples: Samples<'py>,
    kept: Option<Py<KeptDraws>>,
    require_finite: bool,
    workers: usize,
    seconds: f64,
}

fn slices<'a>(arrays: &'a [Array]) -> PyResult<Vec<&'a [f64]>> {
    arrays.iter().map(|array| Ok(array.as_slice()?)).collect()
}

impl Job<'_> {
    fn run<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&engine::Job, &mut dyn Host) -> engine::Result<T> + Send,
    ) -> PyResult<T> {
        let Samples { count, ref data, ref strides, key, first_block, start, period, net } =
            self.samples;
        let (schedules, tables) = (slices(&self.schedules)?, slices(&self.tables)?);
        let strides = strides.iter().copied().chain(std::iter::repeat(1));
        let columns =
            data.iter().zip(strides).map(|(x, stride)| Column { values: x.as_array(), stride });
        let net = net.map(|(points, first_point)| Net { points, first_point });
        let job = engine::Job {
            program: &self.program.get().0,
            bindings: Bindings { schedules: &schedules, tables: &tables },
            data: &columns.collect::<Vec<_>>(),
            source: Source { key, first_block, start, period, net },
            kept: self.kept.as_ref().map(|kept| &kept.get().0),
            samples: count,
            require_finite: self.require_finite,
            workers: self.workers,
            level: Level::preferred(),
        };
        detached(py, &self.callbacks, self.seconds, |host| work(&job, host))
    }
}

type Cube<'py> = Bound<'py, PyArray3<f64>>;

type Summary<'py> = (Vec<Cube<'py>>, Cube<'py>, Bound<'py, PyArray2<f64>>);

/// For each of some jobs of one program, the count, mean and spread, each by replicate and output.
/// Over all of them, the greatest values and the negated least ones, each by watched output and
/// rank; and the first of those for every output.
#[pyfunction]
pub fn moments<'py>(
    py: Python<'py>,
    jobs: Vec<Job>,
    watched: Vec<usize>,
) -> PyResult<Summary<'py>> {
    let outputs = jobs.first().map_or(0, |job| job.program.get().0.outputs());
    let extremes = guard(|| Extremes::new(outputs, &watched))?;
    let (mut tables, mut ends) = (Vec::new(), Array2::from_elem((2, outputs), f64::NEG_INFINITY));
    for job in &jobs {
        let replicates = job.run(py, |job, host| job.moments(&extremes, host))?;
        tables.push(table((replicates.len(), outputs), |i, j| replicates[i][j]).into_pyarray(py));
        for (output, moments) in replicates.iter().flat_map(|each| each.iter().enumerate()) {
            ends[(0, output)] = ends[(0, output)].max(moments.max);
            ends[(1, output)] = ends[(1, output)].max(-moments.min);
        }
    }
    let tails = extremes.finish();
    let shape = (2, watched.len(), EXTREMES);
    let ranked = Array3::from_shape_fn(shape, |(side, output, rank)| tails[output][side][rank]);
    Ok((tables, ranked.into_pyarray(py), ends.into_pyarray(py)))
}

fn table(shape: (usize, usize), entry: impl Fn(usize, usize) -> Moments) -> Array3<f64> {
    let size = shape.0 * shape.1;
    let mut figures = vec![0.0; 3 * size];
    for place in 0..size {
        let Moments { count, mean, spread, .. } = entry(place / shape.1, place % shape.1);
        (figures[place], figures[size + place], figures[2 * size + place]) =
            (count as f64, mean, spread);
    }
    Array3::from_shape_vec((3, shape.0, shape.1), figures).unwrap_or_default()
}

/// Merges two tables of `moments` entry by entry, with the bits that one job would give.
#[pyfunction]
pub fn merge<'py>(
    py: Python<'py>,
    first: Input<f64, Ix3>,
    second: Input<f64, Ix3>,
) -> PyResult<Cube<'py>> {
    let (first, second) = (first.as_array(), second.as_array());
    let (figures, replicates, outputs) = first.dim();
    if figures != 3 || first.dim() != second.dim() {
        return Err(PyValueError::new_err("the tables must have one shape"));
    }
    let read = |table: &ArrayView3<f64>, i, j| {
        let [count, mean, spread] = [0, 1, 2].map(|which| table[(which, i, j)]);
        Moments { count: count as u64, mean, spread, min: mean, max: mean }
    };
    let merged = |i, j| read(&first, i, j).merge(read(&second, i, j));
    Ok(table((replicates, outputs), merged).into_pyarray(py))
}

/// Writes the outputs to `out[frame, output, sample]`.
#[pyfunction]
pub fn collect(py: Python, job: Job, mut out: Output<Ix3>) -> PyResult<()> {
    let out = out.0.as_array_mut();
    job.run(py, |job, host| job.collect(out, host))
}

/// The outputs of a program of a clock and some parameters, for each of so many repeats in turn.
#[pyfunction]
pub fn schedule<'py>(
    py: Python<'py>,
    program: &Program,
    repeats: usize,
    parameters: Vec<f64>,
    tables: Vec<Array<'py>>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let clock: Vec<f64> = (0..repeats).map(|repeat| repeat as f64).collect();
    let columns = std::iter::once(&clock[..]).chain(parameters.chunks(1));
    let job = engine::Job {
        program: &program.0,
        bindings: Bindings { schedules: &[&[]], tables: &slices(&tables)? },
        data: &columns.map(|x| Column { values: x.into(), stride: 1 }).collect::<Vec<_>>(),
        source: Source { key: [0; 4], first_block: 0, start: 0, period: None, net: None },
        kept: None,
        samples: repeats,
        require_finite: false,
        workers: 1,
        level: Level::preferred(),
    };
    let mut out = Array3::zeros((1, program.0.outputs(), repeats));
    detached(py, &[], f64::INFINITY, |host| job.collect(out.view_mut(), host))?;
    Ok(out.t().iter().copied().collect::<Vec<_>>().into_pyarray(py))
}

/// The sums of each target times each term, from outputs that are the factors and the targets.
#[pyfunction]
pub fn project<'py>(
    py: Python<'py>,
    job: Job,
    terms: &Terms,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let sums: Array2<f64> = job.run(py, |job, host| job.project(&terms.0, host))?;
    Ok(sums.into_pyarray(py))
}

/// Coefficients by target, cell and term; each cell's rank and rows; and, by cell, a root of
/// the pseudo-inverse of its Gram matrix, which is empty unless asked for.
type Fitted<'py> = (Cube<'py>, Vec<usize>, Vec<usize>, Cube<'py>);

/// Least squares on outputs that are a cell, the factors of `terms`, and the targets.
#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    job: Job,
    terms: &Terms,
    cells: usize,
    targets: usize,
    with_root: bool,
) -> PyResult<Fitted<'py>> {
    let design = Design { terms: &terms.0, cells, targets, with_root };
    let fits = job.run(py, |job, host| job.fit(design, host))?;
    let size = terms.0.size();
    let coefficient =
        |(target, cell, term): (usize, usize, usize)| fits[cell].coefficients[(term, target)];
    let coefficients = Array3::from_shape_fn((targets, cells, size), coefficient);
    let roots =
        Array3::from_shape_fn((cells, size, size * usize::from(with_root)), |(cell, i, j)| {
            let root = &fits[cell].root;
            if j < root.ncols() { root[(i, j)] } else { 0.0 }
        });
    let (ranks, rows) = fits.iter().map(|fit| (fit.rank, fit.rows)).unzip();
    Ok((coefficients.into_pyarray(py), ranks, rows, roots.into_pyarray(py)))
}
