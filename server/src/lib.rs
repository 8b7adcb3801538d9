//! A transactional in-memory key-value server that runs one transaction on every core.
