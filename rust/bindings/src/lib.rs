//! `quietmc._core`: converts arguments, releases the GIL and listens for Ctrl-C.

mod arrays;
mod flat;
mod graph;
mod host;
mod job;
mod products;
mod program;
mod tables;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use numpy::Ix1;
    use pyo3::prelude::*;
    use quietmc_core::{Level, Op};

    use crate::arrays::Input;
    #[pymodule_export]
    use crate::flat::Flat;
    #[pymodule_export]
    use crate::graph::{
        Node, constant, dependents, entries, folded, functions_of_only, linked, lowered,
        make_nodes_as, node, rolled, substitute, unrolled, walk,
    };
    use crate::host::guard;
    #[pymodule_export]
    use crate::host::{NotFiniteError, OutOfTimeError};
    #[pymodule_export]
    use crate::job::{KeptDraws, collect, fit, merge, moments, project, schedule};
    #[pymodule_export]
    use crate::products::{Bayes, explained, sums};
    #[pymodule_export]
    use crate::program::{Program, Terms, segment_ends};
    #[pymodule_export]
    use crate::tables::{Scan, is_number, read_cells, running_totals, split_rows};

    #[pymodule_export]
    const LANES: usize = quietmc_core::LANES;

    #[pymodule_export]
    const LARGEST_LEAF: usize = quietmc_core::LARGEST_LEAF;

    /// One operation on numbers, exactly as a tape would compute it.
    #[pyfunction]
    fn apply(op: &str, arguments: Vec<f64>) -> PyResult<f64> {
        let columns: Vec<_> = arguments.into_iter().map(|number| vec![number]).collect();
        guard(|| Ok(op.parse::<Op>()?.on_columns(&columns)?[0]))
    }

    /// The shape of a Pareto law for some values in falling order, and how many exceed the last.
    #[pyfunction]
    fn pareto_shape(tail: Input<f64, Ix1>) -> PyResult<(f64, usize)> {
        let tail = tail.as_array().to_vec();
        guard(|| Ok(quietmc_core::pareto_shape(&tail)))
    }

    /// The threads that this process can keep busy, within its affinity and any container's quota.
    #[pyfunction]
    fn cores() -> usize {
        std::thread::available_parallelism().map_or(1, usize::from)
    }

    /// The vector instructions in use.
    #[pyfunction]
    fn simd_level() -> &'static str {
        Level::preferred().name()
    }
}
