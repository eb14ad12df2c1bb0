//! The shape of a tail, by maximum likelihood under a generalised Pareto law.

/// The ratios of shape to scale that are tried, in units of the median excess, run evenly in their
/// logarithm between these.
const RATIOS: [f64; 2] = [0.01, 100.0];
const TRIED: usize = 60;
/// One logarithm serves a product of factors, until it passes this. No factor is taken as larger.
const LARGE: f64 = 1e150;

/// The shape that fits some values in falling order, and how many of them exceed the last.
pub fn pareto_shape(tail: &[f64]) -> (f64, usize) {
    let last = tail.last().copied().unwrap_or(0.0);
    let count = tail.partition_point(|&value| value > last);
    if count == 0 {
        return (0.0, 0);
    }
    let median = (tail[(count - 1) / 2] - last).midpoint(tail[count / 2] - last);
    let growth = (RATIOS[1] / RATIOS[0]).powf(1.0 / (TRIED - 1) as f64);
    let ratios: [f64; TRIED] = std::array::from_fn(|k| RATIOS[0] * growth.powi(k as i32));
    // At each ratio, the most likely shape is the mean of log(1 + ratio × excess).
    let (mut sums, mut products) = ([0.0; TRIED], [1.0; TRIED]);
    for (number, value) in tail[..count].iter().enumerate() {
        let excess = ((value - last) / median).min(LARGE);
        (0..TRIED).for_each(|k| products[k] *= 1.0 + ratios[k] * excess);
        if products[TRIED - 1] > LARGE || number + 1 == count {
            (0..TRIED).for_each(|k| sums[k] += libm::log(products[k]));
            products = [1.0; TRIED];
        }
    }
    let fits = ratios.iter().zip(sums).map(|(ratio, sum)| {
        let shape = sum / count as f64;
        (libm::log(ratio / shape) - shape, shape)
    });
    (fits.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |fit| fit.1), count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quantiles_of_a_pareto_law_give_its_shape_at_any_scale() {
        for (shape, scale) in [(0.3, 1.0), (1.0, 1e-200), (2.0, 1e100)] {
            let quantile = |k: usize| scale * ((k as f64 + 0.5) / 1000.0).powf(-shape);
            let (fitted, count) = pareto_shape(&(0..1000).map(quantile).collect::<Vec<_>>());
            assert!((fitted - shape).abs() < 0.06 * shape && count == 999, "{fitted} for {shape}");
        }
    }

    #[test]
    fn a_flat_tail_has_no_shape() {
        assert_eq!([pareto_shape(&[]), pareto_shape(&[2.0; 5])], [(0.0, 0); 2]);
    }
}
