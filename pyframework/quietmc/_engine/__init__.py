"""Programs for the Rust core, and the samples and runs that drive them."""
