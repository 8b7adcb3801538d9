//! The jobs that pass over every document.

use super::Workload;
use crate::load::request::{Expected, Request};

pub fn sum(documents: &Workload) -> Request {
    let function = if documents.map_range {
        "bench_documents.sum_by_map_range"
    } else if documents.no_fields {
        "bench_documents.sum_without_fields"
    } else {
        "bench_documents.sum"
    };
    job(function, documents, opening_total(documents.size)).read_only(true)
}

pub fn rewrite(documents: &Workload) -> Request {
    let function = match documents.map_range {
        true => "bench_documents.rewrite_by_map_range",
        false => "bench_documents.rewrite",
    };
    job(function, documents, documents.size.into())
}

fn job(function: &'static str, documents: &Workload, result: i64) -> Request {
    let call = Request::call(function, [documents.size.into()]);
    Request { kind: "job", ..call }.expecting(Expected::Exactly(result))
}

/// A document opens with a balance of 1,000 plus the last three digits of its id.
fn opening_total(size: u32) -> i64 {
    let (size, sum_below) = (i64::from(size), |end: i64| end * (end - 1) / 2);
    1000 * size + size / 1000 * sum_below(1000) + sum_below(size % 1000)
}
