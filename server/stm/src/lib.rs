//! Multi-version transactional memory with transactional futures.
