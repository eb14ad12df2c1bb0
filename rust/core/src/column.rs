//! Columns of data, and how they are spread over samples.

use ndarray::{ArrayView1, ArrayViewMut1, s};

use crate::block::Block;

/// Sample `i` reads `values[i / stride % values.len()]`.
///
/// So two short columns can stand for every pair of their values.
#[derive(Clone, Copy, Debug)]
pub struct Column<'a> {
    /// Not empty.
    pub values: ArrayView1<'a, f64>,
    /// How many samples in a row read one value.
    pub stride: usize,
}

impl Column<'_> {
    /// Fills a block from sample `first` on, repeating a real value in any lanes left over.
    pub(crate) fn load(&self, first: usize, count: usize, out: &mut Block) {
        let mut lane = 0;
        while lane < count {
            let sample = first + lane;
            let index = sample / self.stride % self.values.len();
            let rest = &mut out[lane..count];
            lane += if self.stride == 1 {
                let run = rest.len().min(self.values.len() - index);
                match self.values.as_slice() {
                    Some(values) => rest[..run].copy_from_slice(&values[index..][..run]),
                    None => ArrayViewMut1::from(&mut rest[..run])
                        .assign(&self.values.slice(s![index..index + run])),
                }
                run
            } else {
                let run = rest.len().min(self.stride - sample % self.stride);
                rest[..run].fill(self.values[index]);
                run
            };
        }
        let first = out[0];
        out[lane..].fill(first);
    }
}
