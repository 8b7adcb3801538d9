//! The sources that a detached future keeps, so that replacing a module does not change it.

use std::collections::BTreeMap;

use tinedb_packed::Packed;
use tinedb_proto::{Error, Text};
use tinedb_script::{Detacher, Module};
use tinedb_stm::{self as stm, Txn};

/// The required sources follow the module's own in a comment that begins so. The record thereby
/// keeps the layout of format 1, and its source stays valid Luau.
const COMMENT: &str = "\n-- tinedb requires: ";

/// The source of each module by its name.
pub(super) type Required = BTreeMap<String, String>;

/// The source of `module`, with those of all that it requires by name, directly or not.
pub(super) fn bundle(
    txn: &mut Txn<Packed>,
    module: &Module,
    from: &impl Detacher<Packed>,
) -> stm::Result<Text> {
    let (mut required, mut names) = (Required::new(), module.requirements().to_vec());
    while let Some(name) = names.pop() {
        if required.contains_key(&name) {
            continue;
        }
        match from.module(txn, &name) {
            Ok(found) => {
                names.extend_from_slice(found.requirements());
                required.insert(name, found.source().to_owned());
            }
            // The future may never come to that `require`, and if it does, it fails there.
            Err(error) if error.downcast_ref::<Error>().is_some() => {}
            Err(error) => return Err(error),
        }
    }
    if required.is_empty() && !module.source().contains(COMMENT) {
        return Ok(module.source().into());
    }
    let json = serde_json::to_string(&required).expect("strings have a JSON form");
    Ok([module.source(), COMMENT, &json].concat().into())
}

/// Takes apart what [`bundle`] gave.
pub(super) fn unbundle(bundle: &str) -> (&str, Required) {
    let parts = bundle.rsplit_once(COMMENT);
    let parts = parts.and_then(|(own, json)| Some((own, serde_json::from_str(json).ok()?)));
    parts.unwrap_or((bundle, Required::new()))
}
