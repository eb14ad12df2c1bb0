//! What the tests share.

use proptest::test_runner::{Config, RngSeed};

/// Property tests are seeded, and leave no files behind.
pub fn config() -> Config {
    Config { rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Config::default() }
}
