//! Passes against plain evaluation.
