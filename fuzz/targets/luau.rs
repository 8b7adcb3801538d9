//! The sandbox rewrites a module with a lexer of its own. That must never break source that Luau
//! compiles, nor miss a loop.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tinedb_proto::ErrorCode;
use tinedb_script::{Config, Runtime};

/// Only a guarded loop fails here, so this shows that the lexer is still in step with Luau's.
const LOOP: &str = "for key in { [{}] = 1 } do end return {}";

fuzz_target!(|input: &str| {
    let mut config = Config::default();
    config.top_level_limit = Duration::from_secs(60);
    let runtime = Runtime::new(config);
    // The input is compiled, but does not run.
    let body = format!("local function unused(...) {input}\nend ");
    let outcome = runtime.compile("m", &format!("{body}{LOOP}"));

    // Had the input closed the function, or opened a comment, one of these would not compile.
    let compiles = |source: &str| mlua::chunk::Compiler::new().compile(source).is_ok();
    if compiles(&format!("do end {input}"))
        && compiles(&format!("{body}{LOOP}"))
        && !compiles(&format!("{body}{LOOP})"))
    {
        let error = outcome.expect_err("the loop went unguarded");
        // A guard takes one register more, which a function at Luau's limit does not have.
        if error.message.contains("Out of registers") {
            return;
        }
        assert_eq!(error.code, ErrorCode::ProcedureError, "{error}");
        assert!(error.message.contains("cannot iterate"), "{error}");
    }
});
