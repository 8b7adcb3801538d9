//! Keeps `/openapi.json` in step with the server. `.ci/openapi` fuzzes one against the other.

mod bodies;
mod fixture;
#[path = "../api/http.rs"]
#[expect(dead_code, reason = "the tests of the API use the rest")]
mod http;
mod routes;
