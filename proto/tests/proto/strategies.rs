//! Random values, requests and replies.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tinedb_proto::*;

pub fn text() -> impl Strategy<Value = Text> + Clone {
    vec(any::<char>(), 0..12).prop_map(|characters| String::from_iter(characters).into())
}

pub fn float() -> impl Strategy<Value = f64> {
    let bits = any::<u64>().prop_map(f64::from_bits);
    prop_oneof![bits, any::<f64>(), any::<i64>().prop_map(|whole| whole as f64)]
        .prop_filter("finite", |number| number.is_finite())
}

pub fn value() -> BoxedStrategy<Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        float().prop_map(Value::Float),
        text().prop_map(Value::from),
    ];
    let tree = scalar.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((text(), inner), 0..4).prop_map(Value::object),
        ]
    });
    tree.boxed()
}

fn range() -> impl Strategy<Value = Box<Scan>> {
    (of(text()), of(text()), of(text()), any::<(Option<u64>, bool)>()).prop_map(|parts| {
        let mut scan = Scan::all();
        (scan.prefix, scan.start, scan.end, (scan.limit, scan.reverse)) = parts;
        Box::new(scan)
    })
}

fn scan() -> impl Strategy<Value = Box<Scan>> {
    (range(), of(vec(text(), 0..3)), any::<(bool, bool)>()).prop_map(|(mut scan, fields, flags)| {
        (scan.fields, (scan.keys_only, scan.with_expiry)) = (fields, flags);
        scan
    })
}

/// An expiry that sets a deadline, or else `otherwise`.
fn expiry(otherwise: Expiry) -> impl Strategy<Value = Expiry> {
    prop_oneof![
        Just(otherwise),
        any::<u64>().prop_map(Expiry::TtlMs),
        any::<u64>().prop_map(Expiry::AtMs),
    ]
}

fn condition() -> impl Strategy<Value = Box<Condition>> {
    let (min, max) = (any::<i64>().prop_map(Value::Int), float().prop_map(Value::Float));
    (of(value()), any::<Option<bool>>(), of(min), of(max), any::<bool>()).prop_map(|parts| {
        let mut condition = Condition::default();
        (condition.equals, condition.exists, condition.min, condition.max, condition.wait) = parts;
        Box::new(condition)
    })
}

pub fn ops() -> impl Strategy<Value = Arc<[Op]>> {
    let call = || (text(), vec(value(), 0..3).prop_map(Arc::from));
    let step =
        prop_oneof![
            text().prop_map(|key| Op::Get { key }),
            (text(), value()).prop_map(|(key, value)| Op::Put { key, value }),
            text().prop_map(|key| Op::Delete { key }),
            (text(), any::<i64>()).prop_map(|(key, by)| Op::Add { key, by }),
            (text(), condition()).prop_map(|(key, condition)| Op::Check { key, condition }),
            scan().prop_map(Op::Scan),
            range().prop_map(Op::Count),
            range().prop_map(Op::DeleteRange),
            (text(), value()).prop_map(|(key, patch)| Op::Patch { key, patch }),
            (text(), value(), expiry(Expiry::Keep))
                .prop_map(|(key, value, expiry)| Op::PutExpiring { key, value, expiry }),
            (text(), expiry(Expiry::Never)).prop_map(|(key, expiry)| Op::Expire { key, expiry }),
            text().prop_map(|key| Op::Expiry { key }),
            call().prop_map(|(function, args)| Op::Call { function, args }),
            call().prop_map(|(source, args)| Op::Eval { source, args }),
            call().prop_map(|(function, args)| Op::Detach { function, args }),
            text().prop_map(|id| Op::Join { id }),
            text().prop_map(|handle| Op::JoinDetached { handle }),
        ];
    let tree = step.prop_recursive(3, 12, 3, |inner| {
        (of(text()), vec(inner, 0..3)).prop_map(|(id, ops)| match id {
            Some(id) => Op::Fork { id, ops: ops.into() },
            None => Op::Try { ops: ops.into() },
        })
    });
    vec(tree, 0..4).prop_map(Arc::from)
}

pub fn options() -> impl Strategy<Value = Options> {
    (select(vec![Ordering::Strong, Ordering::Weak]), any::<(bool, Option<u64>)>()).prop_map(|it| {
        let mut options = Options::new();
        (options.ordering, (options.read_only, options.timeout_ms)) = it;
        options
    })
}

pub fn request() -> impl Strategy<Value = Request> {
    let parts = (text(), value(), scan(), ops(), options(), any::<(usize, usize)>());
    let actions = parts.prop_map(|(text, value, scan, ops, options, setting)| {
        let (top_level, futures_per_txn) = setting;
        vec![
            Action::Get { key: text.clone() },
            Action::GetWithETag { key: text.clone() },
            Action::WriteIf {
                key: text.clone(),
                value: Some(value.clone()),
                precondition: tinedb_proto::Precondition::matches(text.clone()).into(),
            },
            Action::WriteIf {
                key: text.clone(),
                value: None,
                precondition: tinedb_proto::Precondition::absent().into(),
            },
            Action::PutExpiring {
                key: text.clone(),
                value: value.clone(),
                expiry: Expiry::TtlMs(top_level as u64),
                precondition: Some(Precondition::present().into()),
            },
            Action::Patch { key: text.clone(), patch: value.clone(), precondition: None },
            Action::Put { key: text.clone(), value },
            Action::Delete { key: text.clone() },
            Action::Scan(scan.clone()),
            Action::Txn { ops: ops.clone(), options },
            Action::Txn { ops: ops.clone(), options: options.dry_run(true) },
            Action::Begin(options),
            Action::Ops { id: text.clone(), ops },
            Action::ScanOpen { id: text.clone(), scan },
            Action::Commit { id: text.clone() },
            Action::Rollback { id: text.clone() },
            Action::PutModule { name: "bank".into(), source: text.clone() },
            Action::GetModule { name: text.clone() },
            Action::Abandon { first_id: 7, last_id: u64::MAX },
            Action::Forget { idempotency_keys: [text.clone(), "i".into()].into() },
            Action::BeginBulk { read_only: options.read_only },
            Action::ReadModules { id: "i".into(), start: text.clone() },
            Action::WriteModule { id: "i".into(), name: "bank".into(), source: text.clone() },
            Action::DeleteModule { name: text },
            Action::ListModules,
            Action::GetTuning,
            Action::SetTuning(TuningSetting::Auto),
            Action::SetTuning(TuningSetting::Fixed { top_level, futures_per_txn }),
        ]
    });
    (actions, any::<Index>(), of(text()))
        .prop_map(|(actions, index, key)| Request::new(index.get(&actions).clone(), key))
}

pub fn reply() -> impl Strategy<Value = Result<Reply>> {
    let parts = (text(), value(), any::<[u64; 4]>(), float(), select(ErrorCode::ALL));
    let replies = parts.prop_map(|(text, value, [version, a, b, c], throughput, code)| {
        let (stats, results) = (Stats::new(a, b, c), vec![value.clone(), Value::Null]);
        let items = vec![Item { key: text.clone(), value: value.clone() }];
        let entry = Entry::new(text.clone(), value.clone(), Some(version));
        let samples = vec![TuningSample { top_level: 1, futures_per_txn: 2, throughput }];
        let (mode, phase) = (TuningMode::Fixed, TuningPhase::Climbing);
        let tuning = Tuning { mode, workers: 6, top_level: 3, futures_per_txn: 2, phase, samples };
        vec![
            Ok(Reply::Done),
            Ok(Reply::Value(None)),
            Ok(Reply::Value(Some(value.clone()))),
            Ok(Reply::ValueWithETag(Some((value.clone(), text.clone())))),
            Ok(Reply::DryRun {
                reply: TxnReply { results: results.clone(), version, stats }.into(),
                writes: items.clone(),
            }),
            Ok(Reply::Page(Page { items, next: Some("next".into()) })),
            Ok(Reply::Listing(Listing::new(vec![entry], None))),
            Ok(Reply::Txn(TxnReply { results: results.clone(), version, stats })),
            Ok(Reply::Begun(text.clone())),
            Ok(Reply::Results(results)),
            Ok(Reply::Committed(Commit { version, stats })),
            Ok(Reply::Functions(vec![text.clone()])),
            Ok(Reply::Source(text.clone())),
            Ok(Reply::Modules(vec![ModuleInfo { name: text.clone(), functions: vec![] }])),
            Ok(Reply::Tuning(tuning)),
            Err(Error::new(code, text).in_op(2).in_op(300).with_value(value)),
        ]
    });
    (replies, any::<Index>()).prop_map(|(replies, index)| index.get(&replies).clone())
}

/// Damage to do to a valid encoding, which gets further into a decoder than noise does.
#[derive(Clone, Debug)]
pub struct Damage(Vec<(Index, Option<u8>)>);

pub fn damage() -> impl Strategy<Value = Damage> {
    let byte = prop_oneof![any::<u8>(), select(&b"\"\\[]{},:-0.eu \xFB\xFC\xFD"[..])];
    vec((any::<Index>(), of(byte)), 1..4).prop_map(Damage)
}

impl Damage {
    pub fn apply(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for (place, replacement) in &self.0 {
            if !bytes.is_empty() {
                let index = place.index(bytes.len());
                bytes.splice(index..=index, *replacement);
            }
        }
        bytes
    }
}
