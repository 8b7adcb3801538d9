//! A compiled module.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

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
    functions: Vec<String>,
    findings: Findings,
    config: Config,
}

/// What a look at the module's code has shown.
pub(crate) struct Findings {
    pub(crate) warnings: Vec<String>,
    /// The lines that read a global or a member that does not exist, in order, each with a
    /// sentence that says so.
    pub(crate) missing: Vec<(i32, String)>,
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
        Self(Arc::new(Compiled {
            id,
            name,
            source,
            bytecode,
            functions: Vec::new(),
            findings,
            config,
        }))
    }

    /// Completes a new module, of which no clone may be left. `functions` are sorted.
    pub(crate) fn with_functions(mut self, functions: Vec<String>) -> Self {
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
    pub fn functions(&self) -> &[String] {
        &self.0.functions
    }

    /// Its likely mistakes, each as `module:line: message`.
    pub fn warnings(&self) -> &[String] {
        &self.0.findings.warnings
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

    /// Where `function` stands in [`Self::functions`].
    pub(crate) fn position_of(&self, function: &[u8]) -> Option<usize> {
        self.0.functions.binary_search_by(|name| name.as_bytes().cmp(function)).ok()
    }

    /// The function of this name, if the module has one.
    pub(crate) fn procedure(&self, function: &[u8]) -> Option<Procedure> {
        Some(Procedure { position: self.position_of(function)?, module: self.clone() })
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
    position: usize,
    module: Module,
}

impl Procedure {
    pub(crate) fn module(&self) -> &Module {
        &self.module
    }

    pub(crate) fn name(&self) -> &str {
        &self.module.functions()[self.position]
    }
}

/// The hash seeds a future's random numbers, which an edit elsewhere in the module need not change.
impl Hash for Procedure {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.position.hash(state);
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
