//! The commands that store Luau modules and run their functions.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use serde_json::json;
use tinedb_client::{Committed, Error, ErrorCode, Ops, Options, Value};
use tinedb_proto::quote;

use super::input::{self, in_file};
use super::output::{self, print, tell};
use super::{Failure, Remote, Result, table, values};

#[derive(clap::Subcommand)]
pub enum ModulesCommand {
    /// Print a module's source
    Show {
        /// The module
        name: String,
    },
    /// Remove a module
    Remove {
        /// The module
        name: String,
    },
}

pub async fn modules(remote: &Remote, command: Option<ModulesCommand>) -> Result<()> {
    let client = remote.connect().await?;
    match command {
        Some(ModulesCommand::Show { name }) => output::print_text(&client.get_module(name).await?),
        Some(ModulesCommand::Remove { name }) => {
            client.delete_module(name).await?;
            print(&json!({ "ok": true }))
        }
        None if output::is_terminal() => {
            let modules = client.modules().await?.into_iter();
            let rows = modules.map(|it| [it.name.to_string(), it.functions.join(", ")]);
            table::print(["MODULE", "FUNCTIONS"], rows)
        }
        None => print(&json!({ "modules": client.modules().await? })),
    }
}

/// Reads every file before it stores the first. A module that requires a missing one waits for
/// the others.
pub async fn load(remote: &Remote, files: &[PathBuf]) -> Result<()> {
    let mut modules: VecDeque<(_, _, String)> = VecDeque::new();
    for file in files {
        let name = module_name(file)?;
        if modules.iter().any(|(_, other, _)| *other == name) {
            return Err(Failure::new(format!("two files would be the module {}", quote(name))));
        }
        modules.push_back((file, name, input::read(file)?));
    }
    let client = remote.connect().await?;
    let mut put_off = 0;
    while let Some((file, name, source)) = modules.pop_front() {
        let loaded = client.load_module(name, source.as_str()).await;
        let lacks_another = loaded.as_ref().is_err_and(|it| it.code() == Some(ErrorCode::NotFound));
        if lacks_another && put_off < modules.len() {
            modules.push_back((file, name, source));
            put_off += 1;
            continue;
        }
        put_off = 0;
        let loaded = if files.len() > 1 { loaded.map_err(in_file(file))? } else { loaded? };
        let mut reply = json!({ "functions": loaded.functions });
        if files.len() > 1 {
            reply["module"] = name.into();
        }
        loaded.warnings.iter().for_each(|warning| tell("warning", warning));
        if !loaded.warnings.is_empty() && !output::is_terminal() {
            reply["warnings"] = json!(loaded.warnings);
        }
        match print(&reply) {
            // A reader that has left does not call off the other files.
            Ok(()) | Err(Failure::ReaderLeft) => {}
            Err(failure) => return Err(failure),
        }
    }
    Ok(())
}

fn module_name(file: &Path) -> Result<&str> {
    let stem = file.file_stem().and_then(|stem| stem.to_str()).filter(|stem| *stem != "-");
    stem.ok_or_else(|| {
        Failure::new("a module is named after its file, so give one such as bank.luau")
    })
}

pub async fn call(remote: &Remote, function: &str, args: &[String], dry_run: bool) -> Result<()> {
    run(remote, Ops::new().call(function, arguments(args)?), dry_run).await
}

pub async fn eval(remote: &Remote, source: &str, args: &[String], dry_run: bool) -> Result<()> {
    let source = if source == "-" { &input::read(source.as_ref())? } else { source };
    run(remote, Ops::new().eval(as_module(source), arguments(args)?), dry_run).await
}

fn arguments(words: &[String]) -> Result<Vec<Value>> {
    words.iter().map(|word| values::read(word)).collect()
}

async fn run(remote: &Remote, operation: Ops, dry_run: bool) -> Result<()> {
    let outcome =
        remote.connect().await?.run_with(Options::new().dry_run(dry_run), operation).await;
    tell_output(&outcome);
    match outcome {
        Ok(Committed { results, writes: Some(writes), .. }) => {
            print(&json!({ "result": results.get::<Value>(0)?, "writes": writes }))
        }
        Ok(done) => print(&done.results.get::<Value>(0)?),
        Err(Error::Server(mut error)) => {
            // There is only one operation to blame.
            error.op = None;
            Err(Error::Server(error).into())
        }
        Err(error) => Err(error.into()),
    }
}

/// Shows what procedures printed on standard error, which leaves standard output to the result.
pub(super) fn tell_output(outcome: &tinedb_client::Result<Committed>) {
    let lines = match outcome {
        Ok(done) => done.results.output(),
        Err(Error::Server(error)) => error.output(),
        Err(_) => &[],
    };
    lines.iter().for_each(|line| tell("print", line));
}

/// Makes an expression or statements the body of `main`, on the same line numbers.
fn as_module(source: &str) -> String {
    if defines_main(source) {
        return source.to_owned();
    }
    let expression = format!("return {source}");
    let body = if mlua::chunk::Compiler::new().compile(&expression).is_ok() {
        &expression
    } else {
        source
    };
    format!("return {{ main = function(...) {body}\nend }}")
}

/// Whether `source` returns something, and has `main = NAME` or `function ….main(`.
fn defines_main(source: &str) -> bool {
    let is_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut places = source.match_indices("main").map(|(at, _)| source.split_at(at));
    source.contains("return")
        && places.any(|(before, rest)| {
            let after = rest["main".len()..].trim_start_matches(['"', '\'', ']']).trim_start();
            let value = after.strip_prefix('=').map(str::trim_start);
            let is_function = value.is_some_and(|it| it.starts_with(char::is_alphabetic));
            let declaration = before.trim_end_matches(|it| is_name(it) || it == '.').trim_end();
            !before.ends_with(is_name) && (is_function || declaration.ends_with("function"))
        })
}
