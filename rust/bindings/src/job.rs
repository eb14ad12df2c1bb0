//! Jobs, and their results as Python objects.

use ndarray::Array3;
use numpy::{IntoPyArray, PyArray1, PyArray3, PyArrayMethods, PyReadonlyArray1, PyReadwriteArray3};
use pyo3::prelude::*;
use quietmc_core::{self as engine, Bindings, Design, Host, Key, Level};

use crate::host::detached;
use crate::program::{Program, Terms};

type Column = Py<PyArray1<f64>>;

/// A summary of a sample of one variable.
#[pyclass(frozen)]
pub struct Moments(engine::Moments);

#[pymethods]
impl Moments {
    #[getter]
    fn count(&self) -> u64 {
        self.0.count
    }

    #[getter]
    fn mean(&self) -> f64 {
        self.0.mean
    }

    /// The sample standard deviation.
    #[getter]
    fn sd(&self) -> f64 {
        self.0.spread / (self.0.count as f64 - 1.0).sqrt()
    }

    #[getter]
    fn min(&self) -> f64 {
        self.0.min
    }

    #[getter]
    fn max(&self) -> f64 {
        self.0.max
    }

    fn __add__(&self, other: &Self) -> Self {
        Self(self.0.merge(other.0))
    }
}

/// A program with all that it reads, and the samples to run it on.
#[derive(FromPyObject)]
pub struct Job {
    program: Py<Program>,
    schedules: Vec<Column>,
    tables: Vec<Column>,
    callbacks: Vec<Py<PyAny>>,
    data: Vec<Column>,
    key: Key,
    first_block: u64,
    samples: usize,
    require_finite: bool,
    workers: usize,
}

fn borrow<'py>(py: Python<'py>, columns: &[Column]) -> PyResult<Vec<PyReadonlyArray1<'py, f64>>> {
    columns.iter().map(|column| Ok(column.bind(py).try_readonly()?)).collect()
}

fn slices<'a>(columns: &'a [PyReadonlyArray1<f64>]) -> PyResult<Vec<&'a [f64]>> {
    columns.iter().map(|column| Ok(column.as_slice()?)).collect()
}

impl Job {
    fn run<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&engine::Job, &mut dyn Host) -> engine::Result<T> + Send,
    ) -> PyResult<T> {
        let (schedules, tables) = (borrow(py, &self.schedules)?, borrow(py, &self.tables)?);
        let data = borrow(py, &self.data)?;
        let job = engine::Job {
            program: &self.program.get().0,
            bindings: Bindings { schedules: &slices(&schedules)?, tables: &slices(&tables)? },
            data: &data.iter().map(|column| column.as_array()).collect::<Vec<_>>(),
            key: self.key,
            first_block: self.first_block,
            samples: self.samples,
            require_finite: self.require_finite,
            workers: self.workers,
            level: Level::preferred(),
        };
        detached(py, &self.callbacks, |host| work(&job, host))
    }
}

/// The moments of each output.
#[pyfunction]
pub fn moments(py: Python, job: Job) -> PyResult<Vec<Moments>> {
    Ok(job.run(py, |job, host| job.moments(host))?.into_iter().map(Moments).collect())
}

/// Writes the outputs to `out[frame, output, sample]`.
#[pyfunction]
pub fn collect(py: Python, job: Job, mut out: PyReadwriteArray3<f64>) -> PyResult<()> {
    let out = out.as_array_mut();
    job.run(py, |job, host| job.collect(out, host))
}

/// Coefficients by target, cell and term, then each cell's rank and count of rows.
type Fitted<'py> = (Bound<'py, PyArray3<f64>>, Vec<usize>, Vec<usize>);

/// Least squares on outputs that are a cell, the factors of `terms`, and the targets.
#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    job: Job,
    terms: &Terms,
    cells: usize,
    targets: usize,
) -> PyResult<Fitted<'py>> {
    let design = Design { terms: &terms.0, cells, targets };
    let fits = job.run(py, |job, host| job.fit(design, host))?;
    let coefficient =
        |(target, cell, term): (usize, usize, usize)| fits[cell].coefficients[(term, target)];
    let coefficients = Array3::from_shape_fn((targets, cells, terms.0.size()), coefficient);
    let (ranks, rows) = fits.iter().map(|fit| (fit.rank, fit.rows)).unzip();
    Ok((coefficients.into_pyarray(py), ranks, rows))
}
