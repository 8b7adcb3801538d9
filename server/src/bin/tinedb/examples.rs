//! The examples in `--help`.

/// Each is shown under the command that it begins with.
const EXAMPLES: &[&str] = &[
    "serve --data-dir data",
    "get user:1",
    "put greeting hello",
    r#"put user:1 '{"name": "Ada"}'"#,
    "put settings - < settings.json",
    "put session:7 alice --ttl 10m",
    r#"patch user:1 '{"city": "Turin", "fax": null}'"#,
    "expire session:7 --ttl 1h",
    "expire session:7 --never",
    "expiry session:7",
    "delete user:1",
    "scan --prefix user:",
    "scan --prefix order: --reverse --limit 10",
    "scan --prefix user: --fields name,city",
    "count --prefix user:",
    "delete-range --prefix session:",
    "txn transfer.json",
    "load bank.luau shop.luau",
    "modules",
    "modules show bank",
    "call bank.transfer alice bob 30",
    "call bank.transfer alice bob 30 --dry-run",
    r#"eval 'kv.add("visits", 1)'"#,
    "eval 'local key = ... return kv.get(key).name' user:1",
    "watch --prefix seat:",
    "watch --key settings --initial",
    "live shop.seats_left gala",
    "import users.csv --key 'user:{id}' --boolean active",
    "import page.json --key 'order:{id:06}' --records data",
    "export --prefix user: > users.jsonl",
    "backup nightly.backup",
    "restore nightly.backup",
    "restore nightly.backup --check",
    "status",
    "running",
    "running cancel 17",
    "cluster",
    "cluster transfer b",
    "cluster remove c",
    "tuning --top-level 2 --futures-per-txn 4",
    "shell --url https://db.example:7070 --token-file tokens",
    "completions fish > ~/.config/fish/completions/tinedb.fish",
];

pub const GENERAL: &str = "\
Examples:
  tinedb serve --data-dir data
  tinedb put greeting hello
  tinedb --url http://db.example:7070 get greeting

--url and the other flags that name a server may stand before a command or after it.";

pub fn of(command: &str) -> String {
    let examples = EXAMPLES.iter().filter(|example| example.split(' ').next() == Some(command));
    examples.fold("Examples:".to_owned(), |help, example| format!("{help}\n  tinedb {example}"))
}

#[cfg(test)]
mod tests {
    use crate::command_line;
    use crate::commands::flags_after_command;

    #[test]
    fn every_command_has_examples_and_each_of_them_parses() {
        let commands = command_line();
        let helps = commands.get_subcommands().chain([&commands]).map(|it| it.get_after_help());
        for help in helps.map(|help| help.unwrap().to_string()) {
            let lines = Vec::from_iter(help.lines().filter_map(|it| it.strip_prefix("  tinedb ")));
            assert!(!lines.is_empty());
            for line in lines {
                let words = shlex::split(line.split(['<', '>']).next().unwrap()).unwrap();
                let words = flags_after_command(words.into_iter().map(Into::into));
                command_line().no_binary_name(true).try_get_matches_from(words).unwrap();
            }
        }
    }
}
