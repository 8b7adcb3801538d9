//! Requests, replies, values and errors of tinedb, with their encodings.
