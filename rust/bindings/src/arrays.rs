//! The one way in for NumPy's arrays.
//!
//! rust-numpy's views assume that an array is aligned, and do not check it. A field of a packed
//! record array is not, and its stride would be rounded down to whole elements.

use std::ops::Deref;

use ndarray::Dimension;
use numpy::{
    Element, PyArray, PyArrayMethods, PyReadonlyArray, PyReadwriteArray, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

/// An array to read. It is copied only if it is misaligned or in the other byte order.
pub struct Input<'py, T: Element, D: Dimension>(PyReadonlyArray<'py, T, D>);

impl<'py, T: Element, D: Dimension> FromPyObject<'_, 'py> for Input<'py, T, D> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let array = match object.cast::<PyArray<T, D>>() {
            Ok(array) if array.is_aligned() => array.to_owned(),
            _ => {
                // The rule "equiv" lets the byte order change, and refuses any other type.
                let arguments = (T::get_dtype(object.py()), "C", "equiv");
                object.call_method1("astype", arguments)?.cast_into()?
            }
        };
        Ok(Self(array.try_readonly()?))
    }
}

impl<'py, T: Element, D: Dimension> Deref for Input<'py, T, D> {
    type Target = PyReadonlyArray<'py, T, D>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// An array to write to, for which a copy would not do.
pub struct Output<'py, D: Dimension>(pub PyReadwriteArray<'py, f64, D>);

impl<'py, D: Dimension> FromPyObject<'_, 'py> for Output<'py, D> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let array = object.cast::<PyArray<f64, D>>()?;
        if !array.is_aligned() {
            let message = "out must be aligned, which a field of packed records is not. Make it \
                           with numpy.empty.";
            return Err(PyValueError::new_err(message));
        }
        Ok(Self(array.try_readwrite()?))
    }
}
