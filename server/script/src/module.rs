//! A compiled module.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tinedb_proto::{Error, ErrorCode, Limit};

use crate::luau::{self, Bytecode};
use crate::vm::Vm;
use crate::{Config, sandbox, to_proto_error};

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
    config: Config,
}

impl Module {
    pub(crate) fn compile(name: &str, source: &str, config: Config) -> Result<Self, Error> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);

        if source.len() > config.limits.module_bytes {
            return Err(config.limits.exceeded(Limit::ModuleBytes));
        }
        let code = source.strip_prefix('\u{feff}').unwrap_or(source);
        let guarded = |code: &str| luau::compile(&sandbox::guard_loops(code));
        let batched = sandbox::batch_scan_loops(code).and_then(|code| guarded(&code).ok());
        let bytecode = batched.map_or_else(|| guarded(code), Ok).map_err(|guarded_message| {
            // The guards must not show in a syntax error.
            let message = luau::compile(code).err().unwrap_or(guarded_message);
            Error::new(ErrorCode::BadRequest, format!("{name}{message}"))
        })?;
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let (name, source) = (name.to_owned(), source.to_owned());
        let mut module =
            Self(Arc::new(Compiled { id, name, source, bytecode, functions: Vec::new(), config }));
        let functions = Vm::list_functions(&module).map_err(|error| to_proto_error(&error))?;
        Arc::get_mut(&mut module.0).expect("the VM that listed the functions is gone").functions =
            functions;
        Ok(module)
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

    /// Where `function` stands in [`Self::functions`].
    pub(crate) fn position_of(&self, function: &[u8]) -> Option<usize> {
        self.0.functions.binary_search_by(|name| name.as_bytes().cmp(function)).ok()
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
