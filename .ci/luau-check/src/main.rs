//! `luau-check DEFINITIONS FILE…` type-checks each file in strict mode. A warning fails it too.

use std::error::Error;
use std::process::ExitCode;
use std::{env, fs};

use luau_analyze::Checker;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let read = |path: &str| fs::read_to_string(path).map_err(|error| format!("{path}: {error}"));
    let mut paths = env::args().skip(1);
    let definitions = paths.next().ok_or("usage: luau-check DEFINITIONS FILE…")?;
    let mut checker = Checker::new()?;
    checker.add_definitions_with_name(&read(&definitions)?, &definitions)?;

    let mut outcome = ExitCode::SUCCESS;
    for path in paths {
        for found in checker.check(&read(&path)?)?.diagnostics {
            println!("{path}:{}:{}: {}", found.line + 1, found.col + 1, found.message);
            outcome = ExitCode::FAILURE;
        }
    }
    Ok(outcome)
}
