//! Stored modules. Each is a record `[source, functions]` under a system key, so a call
//! runs the version that its transaction sees.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Item, ModuleInfo, Notes, Page, Reply, Text, Value, quote};
use tinedb_script::{Context, Module, Runtime};
use tinedb_stm::{self as stm, Txn};

use crate::keyspace::system::{Space, name_of};
use crate::scheduler::Thread;

const MAX_NAME_BYTES: usize = 255;

pub(crate) struct Modules {
    pub(crate) runtime: Runtime,
    /// The version of each module that a thread last called. Every call looks here, so each thread
    /// has a table, and reference counts, that no other core writes.
    last_called: ThreadLocal<CachePadded<Mutex<ByName>>>,
}

type ByName = HashMap<Text, Arc<Stored>>;

/// A module with its record. That is the very allocation that the store holds, so a call compares two
/// pointers rather than hashing the source.
pub(crate) struct Stored {
    record: Packed,
    pub(crate) module: Module,
}

impl Modules {
    pub(crate) fn new(runtime: Runtime) -> Self {
        Self { runtime, last_called: ThreadLocal::new() }
    }

    pub(crate) fn compile(
        &self,
        txn: &mut Txn<Packed>,
        name: &str,
        source: &str,
        thread: Thread,
    ) -> stm::Result<Module> {
        if let Some(module) = self.runtime.cached(name, source) {
            return Ok(module);
        }
        thread.leave_io(txn)?;
        self.runtime.compile_unless(&mut || txn.poll_now(), name, source)
    }

    /// Finds the stored function `module.name`.
    pub(crate) fn resolve<'f>(
        &self,
        txn: &mut Txn<Packed>,
        qualified: &'f str,
        thread: Thread,
    ) -> stm::Result<(Arc<Stored>, &'f str)> {
        let Some((name, function)) = qualified.split_once('.') else {
            let message = format!("`function` must be \"module.name\", not {}", quote(qualified));
            return Err(stm::Error::abort(Error::bad_request(message)));
        };
        Ok((self.find(txn, name, thread)?, function))
    }

    /// Finds the stored module `name`.
    pub(crate) fn find(
        &self,
        txn: &mut Txn<Packed>,
        name: &str,
        thread: Thread,
    ) -> stm::Result<Arc<Stored>> {
        let last_called = self.last_called.get_or_default();
        let cached = last_called.lock().get(name).cloned();
        if let Some(cached) = cached
            && txn.holds(Space::Modules.key(name), &cached.record)?
        {
            return Ok(cached);
        }
        let record = record(txn, name)?;
        let module = self.compile(txn, name, &source_in(&record), thread)?;
        let stored = Arc::new(Stored { record, module });
        last_called.lock().insert(name.into(), Arc::clone(&stored));
        Ok(stored)
    }

    /// Stores a module, and gives its functions. With a `context`, it fails if its top-level code
    /// cannot get what it requires. An import has none, since it stores modules in any order.
    pub(crate) fn put(
        &self,
        txn: &mut Txn<Packed>,
        name: &str,
        source: &Text,
        context: Option<&Context>,
        thread: Thread,
    ) -> stm::Result<Value> {
        check_name(name).map_err(stm::Error::abort)?;
        let module = self.compile(txn, name, source, thread)?;
        let record = vec![source.clone().into(), texts(module.functions()).collect()];
        txn.put(Space::Modules.key(name), Value::from(record).into())?;
        let functions = match context {
            Some(context) => self.runtime.functions_in(txn, context, &module)?,
            None => module.functions().to_vec(),
        };
        let warnings = (!module.warnings().is_empty()).then(|| texts(module.warnings()).collect());
        Ok(texts(&functions).chain(warnings).collect())
    }

    pub(crate) fn list(
        &self,
        txn: &mut Txn<Packed>,
        context: &Context,
        thread: Thread,
    ) -> stm::Result<Vec<ModuleInfo>> {
        let mut modules = Vec::new();
        let mut cursor = txn.scan(Space::Modules.range());
        while let Some((key, record)) = cursor.next(txn)? {
            let record = record.to_value();
            let Some([Value::String(source), functions]) = record.as_array() else { continue };
            let (name, mut functions) = (name_of(&key), names(functions));
            // A record has none if they depend on other modules, which may have changed since.
            if functions.is_empty() {
                let module = self.compile(txn, name, source, thread);
                match module.and_then(|module| self.runtime.functions_in(txn, context, &module)) {
                    Ok(found) => functions = found.into_iter().map(Text::from).collect(),
                    Err(error) if error.is_interrupt() => return Err(error),
                    Err(_) => {}
                }
            }
            modules.push(ModuleInfo { name: name.into(), functions });
        }
        Ok(modules)
    }

    /// Lets go of a module that a commit has replaced or deleted. No call depends on this, since
    /// each compares the cached source with the one that it reads.
    pub(super) fn changed(&self, name: &str) {
        self.last_called.iter().for_each(|modules| drop(modules.lock().remove(name)));
    }
}

pub(crate) fn delete(txn: &mut Txn<Packed>, name: &str) -> stm::Result<()> {
    check_name(name).map_err(stm::Error::abort)?;
    txn.delete(Space::Modules.key(name))
}

pub(crate) fn source(txn: &mut Txn<Packed>, name: &str) -> stm::Result<Text> {
    record(txn, name).map(|record| source_in(&record))
}

fn record(txn: &mut Txn<Packed>, name: &str) -> stm::Result<Packed> {
    check_name(name).map_err(stm::Error::abort)?;
    txn.get(Space::Modules.key(name))?.ok_or_else(|| {
        let message = format!(
            "there is no module {}; store it with `tinedb load` or PUT /v1/modules/{{name}}",
            quote(name)
        );
        stm::Error::abort(Error::new(ErrorCode::NotFound, message))
    })
}

fn source_in(record: &Packed) -> Text {
    match record.to_value().as_array() {
        Some([Value::String(source), _]) => source.clone(),
        _ => Text::default(),
    }
}

/// The names and sources of the modules from `start` on, until they come to `enough_bytes`.
pub(crate) fn page(txn: &mut Txn<Packed>, start: &str, enough_bytes: usize) -> stm::Result<Page> {
    let (mut items, mut bytes) = (Vec::new(), 0);
    let mut cursor = txn.scan(Space::Modules.range().start(Space::Modules.key(start)));
    while let Some((key, record)) = cursor.next(txn)? {
        let name = Text::from(name_of(&key));
        if bytes >= enough_bytes {
            return Ok(Page { items, next: Some(name) });
        }
        let source = source_in(&record);
        bytes += name.len() + source.len();
        items.push(Item { key: name, value: source.into() });
    }
    Ok(Page { items, next: None })
}

/// The reply for the array that [`Modules::put`] gives: the names of the functions, and then a list
/// of warnings if there are any.
pub(crate) fn reply(stored: &Value) -> Reply {
    let mut notes = Notes::default();
    notes.warnings = stored.as_array().and_then(<[_]>::last).map(names).unwrap_or_default();
    Reply::Functions(names(stored)).with_notes(notes)
}

fn texts(strings: &[String]) -> impl Iterator<Item = Value> {
    strings.iter().map(|string| string.as_str().into())
}

/// The names in the array that [`Modules::put`] gives.
pub(crate) fn names(functions: &Value) -> Vec<Text> {
    let functions = functions.as_array().unwrap_or_default();
    functions.iter().filter_map(Value::as_str).map(Text::from).collect()
}

fn check_name(name: &str) -> Result<(), Error> {
    let is_forbidden = |letter: char| matches!(letter, '.' | '/') || letter.is_control();
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(is_forbidden) {
        return Ok(());
    }
    Err(Error::bad_request(format!(
        "{} cannot name a module; use 1 to {MAX_NAME_BYTES} bytes with no dot, slash or control \
         character",
        quote(name)
    )))
}
