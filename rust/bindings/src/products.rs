//! Tabulated products, and regression on them under a normal prior.

use numpy::{IntoPyArray, Ix2, PyArray1, PyArray2};
use pyo3::prelude::*;
use quietmc_core::{self as engine, Posterior, Products};

use crate::arrays::Input;
use crate::host::guard;

type Table<'py> = Input<'py, f64, Ix2>;
type Terms<'py> = Input<'py, i64, Ix2>;
type Vector<'py> = Bound<'py, PyArray1<f64>>;
type Matrix<'py> = Bound<'py, PyArray2<f64>>;

/// Runs `work` on the products and one more table, without the GIL.
fn with_products<T: Send>(
    factors: &Table,
    terms: &Terms,
    table: &Table,
    work: impl FnOnce(Products, ndarray::ArrayView2<f64>) -> engine::Result<T> + Send,
) -> PyResult<T> {
    let views = (factors.as_array(), terms.as_array(), table.as_array());
    factors.py().detach(|| guard(|| work(Products::new(views.0, views.1)?, views.2)))
}

/// For each row of coefficients, the sum of the terms times those.
#[pyfunction]
pub fn sums<'py>(factors: Table<'py>, terms: Terms, coefficients: Table) -> PyResult<Matrix<'py>> {
    let sums = with_products(&factors, &terms, &coefficients, |own, table| own.sums(table))?;
    Ok(sums.into_pyarray(factors.py()))
}

/// For each term, the most of any residual's sum of squares that it alone would explain.
#[pyfunction]
pub fn explained<'py>(
    factors: Table<'py>,
    terms: Terms,
    residuals: Table,
) -> PyResult<Vector<'py>> {
    let found = with_products(&factors, &terms, &residuals, |own, table| own.explained(table))?;
    Ok(found.into_pyarray(factors.py()))
}

/// A design and its targets, ready for any prior.
#[pyclass(frozen, module = "quietmc._core")]
pub struct Bayes(engine::Bayes);

#[pymethods]
impl Bayes {
    #[new]
    fn new(factors: Table, terms: Terms, targets: Table) -> PyResult<Self> {
        with_products(&factors, &terms, &targets, |own, table| engine::Bayes::new(own, table))
            .map(Self)
    }

    /// The fields of the core's `Posterior`, in order.
    fn posterior<'py>(
        &self,
        py: Python<'py>,
        variances: Vec<f64>,
        noise: f64,
    ) -> PyResult<(Matrix<'py>, Vector<'py>, Option<Matrix<'py>>, f64, f64)> {
        let Posterior { projections, norms, duals, trace, noise } =
            py.detach(|| guard(|| self.0.posterior(&variances, noise)))?;
        let duals = duals.map(|own| own.into_pyarray(py));
        Ok((projections.into_pyarray(py), norms.into_pyarray(py), duals, trace, noise))
    }
}
