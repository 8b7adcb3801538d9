//! A compiled module.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tinedb_proto::{Error, ErrorCode, Text};

use crate::Config;
use crate::luau::Bytecode;

/// Luau source that compiled and returned a table of functions. Cloning is cheap, and two modules
/// are equal when their names and sources are.
#[derive(Clone)]
pub struct Module(Arc<Compiled>);

struct Compiled {
    /// Unique in the process; the key under which VMs keep the module loaded.
    id: u64,
    name: String,
    source: String,
    bytecode: Bytecode,
    /// `None` if they depend on what its top-level code requires.
    functions: Option<Vec<String>>,
    findings: Findings,
    config: Config,
}

/// What a look at the module's code has shown.
pub(crate) struct Findings {
    pub(crate) warnings: Vec<String>,
    /// The warnings of integers that are rounded, on their own.
    pub(crate) roundings: Vec<String>,
    /// The lines that read a global or a member that does not exist, in order, each with a
    /// sentence that says so.
    pub(crate) missing: Vec<(i32, String)>,
    pub(crate) requirements: Vec<String>,
    pub(crate) uses_require: bool,
    pub(crate) uses_print: bool,
    /// Whether it assigns a global, or a local from within an inner function.
    pub(crate) assigns_outer: bool,
}

impl Module {
    /// A module whose functions are not known yet.
    pub(crate) fn new(
        name: &str,
        source: &str,
        bytecode: Bytecode,
        findings: Findings,
        config: Config,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);

        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (name, source) = (name.to_owned(), source.to_owned());
        Self(Arc::new(Compiled { id, name, source, bytecode, functions: None, findings, config }))
    }

    /// Completes a new module, of which no clone may be left. `functions` are sorted.
    pub(crate) fn with_functions(mut self, functions: Option<Vec<String>>) -> Self {
        Arc::get_mut(&mut self.0).expect("a new module is not shared").functions = functions;
        self
    }

    /// The name that error messages give.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The source, exactly as it was given.
    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// The names of the functions in the module's table, sorted.
    ///
    /// If its top-level code calls `require`, this is empty, and only
    /// [`Runtime::functions_in`](crate::Runtime::functions_in) can tell.
    pub fn functions(&self) -> &[String] {
        self.fixed_functions().unwrap_or_default()
    }

    /// The modules that it requires by a name written out, as in `require("shop")`.
    pub fn requirements(&self) -> &[String] {
        &self.0.findings.requirements
    }

    /// Its likely mistakes, each as `module:line: message`.
    pub fn warnings(&self) -> &[String] {
        &self.0.findings.warnings
    }

    /// Only the [warnings](Self::warnings) of integers that a Luau number rounds. Nothing else shows
    /// that mistake when the module runs.
    pub fn roundings(&self) -> &[String] {
        &self.0.findings.roundings
    }

    /// A sentence for each name that `line` reads and the sandbox lacks.
    pub(crate) fn missing_at(&self, line: i32) -> impl Iterator<Item = &str> {
        let missing = &self.0.findings.missing;
        let from_line = missing[missing.partition_point(|(at, _)| *at < line)..].iter();
        from_line.take_while(move |(at, _)| *at == line).map(|(_, sentence)| sentence.as_str())
    }

    /// About how much memory it holds.
    pub(crate) fn size_bytes(&self) -> usize {
        let missing =
            self.0.findings.missing.iter().map(|entry| size_of_val(entry) + entry.1.len());
        self.source().len() + self.bytecode().size_bytes() + missing.sum::<usize>()
    }

    /// Its functions, unless they depend on other modules.
    pub(crate) fn fixed_functions(&self) -> Option<&[String]> {
        self.0.functions.as_deref()
    }

    pub(crate) fn may_have(&self, function: &str) -> bool {
        let search =
            |all: &[String]| all.binary_search_by(|name| name.as_str().cmp(function)).is_ok();
        self.fixed_functions().is_none_or(search)
    }

    /// The function of this name, if the module may have one.
    pub(crate) fn procedure(&self, function: &str) -> Option<Procedure> {
        self.may_have(function).then(|| Procedure { name: function.into(), module: self.clone() })
    }

    /// The error for a call of `function`, where it has only `functions`.
    pub(crate) fn lacks(&self, function: &str, functions: &[String]) -> Error {
        let known = match functions {
            [] => "none".to_owned(),
            functions => functions[..functions.len().min(20)].join(", "),
        };
        let message =
            format!("module {} has no function {function:?}; it has {known}", self.name());
        Error::new(ErrorCode::NotFound, message)
    }

    pub(crate) fn uses_require(&self) -> bool {
        self.0.findings.uses_require
    }

    /// Whether its top-level code does nothing but make values, which no assignment then replaces.
    pub(crate) fn has_fixed_variables(&self) -> bool {
        !self.0.findings.assigns_outer && !self.may_print()
    }

    /// Whether a call of it, or of a future that it forks, could print.
    pub(crate) fn may_print(&self) -> bool {
        self.0.findings.uses_print || self.uses_require()
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn bytecode(&self) -> &Bytecode {
        &self.0.bytecode
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }
}

/// One of a module's functions, as any VM can find it.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Procedure {
    name: Text,
    module: Module,
}

impl Procedure {
    pub(crate) fn module(&self) -> &Module {
        &self.module
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }
}

/// The hash seeds a future's random numbers, which an edit elsewhere in the module need not change.
impl Hash for Procedure {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl PartialEq for Module {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id() || (self.name(), self.source()) == (other.name(), other.source())
    }
}

impl Eq for Module {}

impl Hash for Module {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.name(), self.source().len()).hash(state);
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Module")
            .field("name", &self.name())
            .field("functions", &self.functions())
            .finish()
    }
}
