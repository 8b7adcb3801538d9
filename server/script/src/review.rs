//! Looks a module over for mistakes that Luau accepts. None of them keeps it from loading.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use foldhash::HashSet;
use tinedb_proto::quote;

use crate::luau::{Bytecode, GlobalUse, Uses};
use crate::module::Findings;
use crate::sandbox;
use crate::vm::Vm;

const MOST_WARNINGS: usize = 50;
/// A message lists a library's members if it has no more than these.
const MOST_LISTED_MEMBERS: usize = 16;

/// The sandbox's globals, each with its members.
static LIBRARY: LazyLock<BTreeMap<String, BTreeSet<String>>> = LazyLock::new(Vm::list_library);

pub(crate) fn review(module: &str, source: &str, bytecode: &Bytecode) -> Findings {
    let Uses { globals: uses, assigns_captured } = bytecode.uses();
    let assigned: HashSet<_> =
        uses.iter().filter(|it| it.is_assignment).map(|it| it.name).collect();
    let (mut problems, mut missing) = (Vec::new(), Vec::new());
    for global in &uses {
        if global.is_assignment {
            let problem = format!(
                "{} is assigned as a global, which no other call or future will see; declare it \
                 with `local`",
                quote(&shown(global.name))
            );
            problems.push((global.line, problem));
        } else if !assigned.contains(global.name) {
            missing.extend(absence(global).map(|absence| (global.line, absence)));
        }
    }
    missing.dedup();
    problems.extend(missing.iter().cloned());
    let rounded = Vec::from_iter(sandbox::rounded_integers(source).into_iter().map(|(line, literal)| {
        let problem = format!(
            "the integer {} is rounded, since a Luau number is exact only up to 2^53; pass it as \
             an argument, or read it with json.decode",
            quote(literal)
        );
        (line, problem)
    }));
    problems.extend(rounded.iter().cloned());
    let reads = |name: &[u8]| uses.iter().any(|it| it.name == name && !it.is_assignment);
    let (uses_require, uses_print) = (reads(b"require"), reads(b"print"));
    let requirements = if uses_require { sandbox::required_names(source) } else { Vec::new() };
    Findings {
        warnings: warnings(module, problems),
        roundings: warnings(module, rounded),
        missing,
        requirements,
        uses_require,
        uses_print,
        assigns_outer: assigns_captured || !assigned.is_empty(),
    }
}

/// Says what is missing, if the sandbox lacks what `global` reads.
fn absence(global: &GlobalUse) -> Option<String> {
    let name = shown(global.name);
    let Some(members) = LIBRARY.get(&name) else {
        return Some(format!("there is no global {}", quote(&name)));
    };
    let member = global.member.map(shown).filter(|member| !members.contains(member))?;
    let mut absence = format!("there is no {}", quote(&format!("{name}.{member}")));
    if (1..=MOST_LISTED_MEMBERS).contains(&members.len()) {
        absence += &format!(" ({name} has {})", Vec::from_iter(members.iter().cloned()).join(", "));
    }
    Some(absence)
}

/// As much of a name as a message can show, and more than any of the library's has.
fn shown(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(100)]).into_owned()
}

/// Each problem once, at its first line.
fn warnings(module: &str, mut problems: Vec<(i32, String)>) -> Vec<String> {
    problems.sort_by_key(|(line, _)| *line);
    let mut seen = HashSet::default();
    let mut firsts = problems.iter().filter(|(_, problem)| seen.insert(problem));
    let mut warnings: Vec<_> = (firsts.by_ref().take(MOST_WARNINGS))
        .map(|(line, problem)| format!("{module}:{line}: {problem}"))
        .collect();
    if let more @ 1.. = firsts.count() {
        warnings.push(format!("{module}: and {more} more"));
    }
    warnings
}
