//! The ways a job can fail.

/// Where a sample first stopped being finite.
#[derive(Clone, Debug, PartialEq)]
pub struct NotFinite {
    /// The stage of the program.
    pub stage: usize,
    /// The repeat of that stage, from zero.
    pub repeat: usize,
    /// The sample's inputs to the stage, followed by its draws.
    pub inputs: Vec<f64>,
    /// The sample's outputs, of which at least one is NaN or infinite.
    pub outputs: Vec<f64>,
}

/// Why a program could not be built or run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The description of a tape, program or job contradicts itself.
    #[error("{0}")]
    Invalid(String),
    /// A stage gave NaN or an infinity.
    #[error("stage {} gave a value that is not finite", .0.stage)]
    NotFinite(NotFinite),
    /// A stage reads the variable or the draw of this number, and is not given it.
    #[error("a stage reads a variable that is not among its inputs")]
    Unbound(u32),
    /// The host asked to stop, or its callback failed. The host knows why.
    #[error("stopped by the host")]
    Stopped,
    /// The machine could not do what was asked, such as start a thread.
    #[error("{0}")]
    Failed(String),
}

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// Refuses a description that breaks `requirement`.
pub(crate) fn require(holds: bool, requirement: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Invalid(requirement.to_owned())) }
}
