//! Finds the rows that may be totals.

/// The places at which a column holds the sum of all that is above, to within a share of itself.
/// NaN counts as zero.
pub fn running_totals(values: &[f64], tolerance: f64) -> Vec<usize> {
    let (mut above, mut places) = (0.0_f64, Vec::new());
    for (place, &value) in values.iter().enumerate().filter(|(_, own)| !own.is_nan()) {
        if (above - value).abs() < tolerance * value.abs() {
            places.push(place);
        }
        above += value;
    }
    places
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_total_is_found_past_a_gap_and_zeros_are_not_totals() {
        assert_eq!(running_totals(&[0.0, 0.0, 0.1, f64::NAN, 0.2, 0.3, 0.7], 1e-7), [5]);
    }
}
