//! Gathers rows into panels large enough for matrix kernels, and sorts them into cells.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use faer::{Mat, MatRef};

use super::{Condensed, Design};
use crate::basis::Tabulate;
use crate::block::{Block, LANES};
use crate::simd::Level;
use crate::sink::Sink;

/// Rows in a panel: few enough to stay in cache, or enough to give each cell several.
const DENSE_ROWS: usize = 2 * LANES;
const LOCAL_ROWS: usize = 32 * LANES;

/// The cells that have rows, each with its count of them.
type Cells<C> = BTreeMap<usize, (C, usize)>;

pub struct Panel<'a, C> {
    design: Design<'a>,
    level: Level,
    /// Columns, then targets. Allocated by the first block, as most sinks are only split.
    rows: Mat<f64>,
    /// The cell of each row that is filled.
    row_cells: Vec<usize>,
    cells: Cells<C>,
}

impl<'a, C: Condensed> Panel<'a, C> {
    pub fn new(design: Design<'a>, level: Level) -> Self {
        Self { design, level, rows: Mat::new(), row_cells: Vec::new(), cells: BTreeMap::new() }
    }

    fn capacity(&self) -> usize {
        if self.design.cells == 1 { DENSE_ROWS } else { LOCAL_ROWS }
    }

    fn flush(&mut self) {
        let Self { design, rows, row_cells, cells, .. } = self;
        let mut absorb = |cell: usize, rows: MatRef<f64>| {
            let empty = || (C::new(design.terms.size(), design.targets), 0);
            let (condensed, count) = cells.entry(cell).or_insert_with(empty);
            condensed.absorb(rows);
            *count += rows.nrows();
        };
        if !row_cells.is_empty() && row_cells.iter().all(|&cell| cell == 0) {
            absorb(0, rows.subrows(0, row_cells.len()));
        } else {
            let mut order: Vec<usize> = (0..row_cells.len()).collect();
            order.retain(|&row| row_cells[row] < design.cells);
            order.sort_by_key(|&row| row_cells[row]);
            for run in order.chunk_by(|&a, &b| row_cells[a] == row_cells[b]) {
                let sorted = Mat::from_fn(run.len(), rows.ncols(), |i, j| rows[(run[i], j)]);
                absorb(row_cells[run[0]], sorted.as_ref());
            }
        }
        row_cells.clear();
    }
}

impl<C: Condensed> Sink for Panel<'_, C> {
    type Summary = Cells<C>;

    fn split(self, _: usize) -> (Self, Self) {
        (Self::new(self.design, self.level), self)
    }

    fn absorb(&mut self, _: usize, samples: Range<usize>, outputs: &[Box<Block>]) {
        let Design { terms, targets, .. } = self.design;
        if self.rows.nrows() == 0 {
            self.rows = Mat::zeros(self.capacity(), terms.size() + targets);
        }
        let (factors, targets) = outputs[1..].split_at(terms.factor_count());
        let factors: Vec<&Block> = factors.iter().map(|block| &**block).collect();
        // Only a job's last block is short, so every block starts on a multiple of `LANES`.
        let slot = self.row_cells.len() / LANES;
        for column in 0..self.rows.ncols() {
            let out = &mut self.rows.col_as_slice_mut(column).as_chunks_mut::<LANES>().0[slot];
            match column.checked_sub(terms.size()) {
                None => self.level.run(Tabulate { terms, term: column, factors: &factors, out }),
                Some(target) => *out = targets[target].0,
            }
        }
        let cell = |&number: &f64| if number >= 0.0 { number as usize } else { usize::MAX };
        self.row_cells.extend(outputs[0][..samples.len()].iter().map(cell));
        if self.row_cells.len() == self.capacity() {
            self.flush();
        }
    }

    fn finish(mut self) -> Cells<C> {
        self.flush();
        self.cells
    }

    fn merge(mut first: Cells<C>, second: Cells<C>) -> Cells<C> {
        for (cell, (condensed, rows)) in second {
            match first.entry(cell) {
                Entry::Vacant(vacant) => drop(vacant.insert((condensed, rows))),
                Entry::Occupied(mut occupied) => {
                    occupied.get_mut().0.merge(condensed);
                    occupied.get_mut().1 += rows;
                }
            }
        }
        first
    }

    fn cost(&self) -> f64 {
        let columns = self.design.terms.size() as f64;
        columns * (columns / 2.0 + self.design.targets as f64 + 8.0) / 3.0
    }

    fn least_leaf(&self) -> usize {
        4 * self.capacity()
    }
}
