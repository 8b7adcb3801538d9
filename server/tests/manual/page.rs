//! Reads what a page tells its reader to do.
//!
//! In a `console` block, a command follows `$ ` and goes on until its single quotes are closed and
//! its line has no backslash at the end. The rest is its output, where `…` stands for any text.
//! A `lua` block that begins with `-- NAME.luau` is a file to save.

pub enum Step {
    Save { name: String, content: String },
    Run { command: String, shown: String },
}

pub fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    for block in page.split("\n```").skip(1).step_by(2) {
        let (language, content) = block.split_once('\n').unwrap();
        let title = content.lines().next().and_then(|line| line.strip_prefix("-- "));
        match (language, title) {
            ("console", _) => steps.extend(format!("\n{content}").split("\n$ ").skip(1).map(run)),
            ("lua", Some(name)) if name.ends_with(".luau") => {
                steps.push(Step::Save { name: name.into(), content: content.into() });
            }
            _ => {}
        }
    }
    steps
}

fn run(text: &str) -> Step {
    let is_whole =
        |command: &str| command.matches('\'').count().is_multiple_of(2) && !command.ends_with('\\');
    let mut line_ends = text.match_indices('\n').map(|(end, _)| end);
    let (command, shown) =
        text.split_at(line_ends.find(|&end| is_whole(&text[..end])).unwrap_or(text.len()));
    Step::Run { command: command.into(), shown: shown.trim().into() }
}

pub fn shows(shown: &str, printed: &str) -> bool {
    let Some((head, rest)) = shown.split_once('…') else { return shown == printed };
    printed.strip_prefix(head).is_some_and(|tail| {
        (0..=tail.len()).any(|skip| tail.get(skip..).is_some_and(|tail| shows(rest, tail)))
    })
}

#[test]
fn only_an_ellipsis_excuses_a_difference() {
    assert!(shows("a…c…", "abbc") && shows("", ""));
    assert!(!shows("a…c", "abcd") && !shows("a", "ab") && !shows("", "error"));
}
