//! Python as the core's host: callbacks, signals and errors.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use numpy::{Ix1, PyArray1};
use pyo3::create_exception;
use pyo3::exceptions::{PyArithmeticError, PyException, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use quietmc_core::{Error, Host, Result};

use crate::arrays::Input;

/// How often to take the GIL to look for a signal.
const SIGNALS_EVERY: Duration = Duration::from_millis(50);
/// Polls between looks at the clock, which is not free either.
const CLOCK_EVERY: u32 = 8;

create_exception!(
    _core,
    NotFiniteError,
    PyArithmeticError,
    "A stage gave NaN or an infinity. The arguments are the stage, repeat, inputs and outputs."
);

create_exception!(_core, OutOfTimeError, PyException, "A job ran past the time that it was given.");

/// Runs core code, turning its errors into exceptions, and a panic into a `RuntimeError`.
pub fn guard<T>(work: impl FnOnce() -> Result<T>) -> PyResult<T> {
    let bug = |_| Err(Error::Failed("internal error in quietmc's core; please report it".into()));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(bug).map_err(|error| match error {
        Error::Invalid(message) => PyValueError::new_err(message),
        Error::NotFinite(at) => {
            NotFiniteError::new_err((at.stage, at.repeat, at.inputs, at.outputs))
        }
        other => PyRuntimeError::new_err(other.to_string()),
    })
}

/// Runs `work` without the GIL. An exception from a callback or a signal handler ends it, and so
/// does the end of its `seconds`, which may be infinite.
pub fn detached<T: Send>(
    py: Python,
    callbacks: &[Py<PyAny>],
    seconds: f64,
    work: impl FnOnce(&mut dyn Host) -> Result<T> + Send,
) -> PyResult<T> {
    py.detach(|| {
        let looked = Instant::now();
        let allowed = Duration::try_from_secs_f64(seconds).ok();
        let deadline = allowed.and_then(|time| looked.checked_add(time));
        let mut host = Interpreter { callbacks, deadline, raised: None, polls: 0, looked };
        let outcome = guard(|| work(&mut host));
        host.raised.map_or(outcome, Err)
    })
}

struct Interpreter<'a> {
    callbacks: &'a [Py<PyAny>],
    deadline: Option<Instant>,
    raised: Option<PyErr>,
    polls: u32,
    looked: Instant,
}

impl Interpreter<'_> {
    fn attached<T>(&mut self, work: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
        Python::attach(work).map_err(|exception| {
            self.raised = Some(exception);
            Error::Stopped
        })
    }
}

impl Host for Interpreter<'_> {
    fn poll(&mut self) -> Result<()> {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return self.attached(|_| Err(OutOfTimeError::new_err(())));
        }
        self.polls = self.polls.wrapping_add(1);
        if self.polls.is_multiple_of(CLOCK_EVERY) && self.looked.elapsed() >= SIGNALS_EVERY {
            self.attached(|py| py.check_signals())?;
            self.looked = Instant::now();
        }
        Ok(())
    }

    fn call(&mut self, function: usize, arguments: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        let unknown = || Error::Invalid(format!("there is no callback {function}"));
        let callback = self.callbacks.get(function).ok_or_else(unknown)?;
        self.attached(|py| {
            let columns: Vec<_> =
                arguments.into_iter().map(|x| PyArray1::from_vec(py, x)).collect();
            let results: Vec<Input<f64, Ix1>> = callback.bind(py).call1((columns,))?.extract()?;
            Ok(results.iter().map(|column| column.as_array().to_vec()).collect())
        })
    }
}
