//! How much a power cut may lose.

/// When the log is forced to disk. In every mode a commit is handed to the operating system before
/// anyone sees it, so the modes differ only in what a power cut or a crash of the system can lose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Fsync {
    /// Before a commit is seen or acknowledged; a power cut loses nothing
    #[default]
    Always,
    /// Once a second; a power cut loses about that much
    Second,
    /// When the system chooses to
    Never,
}
