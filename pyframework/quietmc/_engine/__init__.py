"""Programs for the Rust core, the samples that they run on, and least squares."""
