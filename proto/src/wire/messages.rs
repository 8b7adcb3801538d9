//! The layout of every message: a struct is its fields in this order, an enum its tag and then its
//! fields. A tag is never reused, and any other change needs a new [`PROTOCOL`](super::PROTOCOL).

use super::codec::{Reader, Result, Wire, Writer, malformed};
use crate::{Action, Commit, Condition, Error, ErrorCode, Item, ModuleInfo, Op, Ordering};
use crate::{Change, Changes, Event, LiveResult, Position, Watch};
use crate::{ClusterState, Member, Role};
use crate::{ETags, Notes, Page, Precondition, Reply, Request, Scan, Stats, TxnReply};
use crate::{Entry, Expiry, Listing};
use crate::{Tuning, TuningMode, TuningPhase, TuningSample, TuningSetting};

macro_rules! structs {
    ($($type:ident { $($field:ident),* })*) => {$(
        impl Wire for $type {
            fn write(&self, writer: &mut Writer) -> Result<()> {
                $(self.$field.write(writer)?;)*
                Ok(())
            }

            #[inline]
            fn read(reader: &mut Reader) -> Result<Self> {
                Ok(Self { $($field: Wire::read(reader)?),* })
            }
        }
    )*};
}

macro_rules! enums {
    ($($type:ident {
        $($tag:literal => $variant:ident $(($inner:ident))? $({ $($field:ident),* })?,)*
    } $(+ $noted:ident)?)*) => {$(
        impl Wire for $type {
            fn write(&self, writer: &mut Writer) -> Result<()> {
                match self {$(
                    Self::$variant $(($inner))? $({ $($field),* })? => {
                        writer.scalar($tag as u8)?;
                        $($inner.write(writer)?;)?
                        $($($field.write(writer)?;)*)?
                    }
                )*
                    // Its notes follow the whole message, if they are sent.
                    $(Self::$noted(noted) => noted.reply.write(writer)?,)?
                }
                Ok(())
            }

            #[inline]
            fn read(reader: &mut Reader) -> Result<Self> {
                match reader.scalar::<u8>()? {
                    $($tag => {
                        $(let $inner = Wire::read(reader)?;)?
                        $($(let $field = Wire::read(reader)?;)*)?
                        Ok(Self::$variant $(($inner))? $({ $($field),* })?)
                    })*
                    tag => Err(malformed(format!("{tag} is no known {}", stringify!($type)))),
                }
            }
        }
    )*};
}

structs! {
    Request { consistency, action, idempotency_key }
    ClusterState { node, leader, term, members }
    Member { node, address, role }
    Precondition { if_match, if_none_match }
    Notes { warnings, output, traceback }
    Item { key, value }
    Page { items, next }
    Entry { key, value, expires_at_ms }
    Listing { items, next }
    Stats { attempts, futures, reruns }
    TxnReply { results, version, stats }
    Commit { version, stats }
    ModuleInfo { name, functions }
    Watch { key, prefix, start, end, initial, after }
    Position { version, cursor }
    Change { key, value, expired }
    Changes { version, changes, cursor }
    LiveResult { version, result, stats }
    Tuning { mode, workers, top_level, futures_per_txn, phase, samples }
    TuningSample { top_level, futures_per_txn, throughput }
}

enums! {
    Action {
        0 => Get { key },
        1 => Put { key, value },
        2 => Delete { key },
        3 => Scan(scan),
        4 => Txn { ops, options },
        5 => Begin(options),
        6 => Ops { id, ops },
        7 => Commit { id },
        8 => Rollback { id },
        9 => PutModule { name, source },
        10 => GetModule { name },
        11 => DeleteModule { name },
        12 => ListModules,
        13 => GetTuning,
        14 => SetTuning(setting),
        15 => ScanOpen { id, scan },
        16 => Forget { idempotency_keys },
        17 => BeginBulk { read_only },
        18 => ReadModules { id, start },
        19 => WriteModule { id, name, source },
        20 => GetWithETag { key },
        21 => WriteIf { key, value, precondition },
        40 => PutExpiring { key, value, expiry, precondition },
        41 => Patch { key, patch, precondition },
        60 => Watch(watch),
        61 => Live { function, args },
        70 => Abandon { first_id, last_id },
        91 => GetCluster,
        92 => RemoveMember { node },
        93 => TransferLeader { node },
    }
    Op {
        0 => Get { key },
        1 => Put { key, value },
        2 => Delete { key },
        3 => Add { key, by },
        4 => Check { key, condition },
        5 => Scan(scan),
        6 => Call { function, args },
        7 => Eval { source, args },
        8 => Fork { id, ops },
        9 => Join { id },
        10 => JoinDetached { handle },
        11 => Try { ops },
        12 => Detach { function, args },
        40 => PutExpiring { key, value, expiry },
        41 => Expire { key, expiry },
        42 => Expiry { key },
        43 => Patch { key, patch },
        44 => Count(range),
        45 => DeleteRange(range),
    }
    Reply {
        0 => Done,
        1 => Value(value),
        2 => Page(page),
        3 => Txn(txn),
        4 => Begun(id),
        5 => Results(results),
        6 => Committed(commit),
        7 => Functions(functions),
        8 => Source(source),
        9 => Modules(modules),
        10 => Tuning(tuning),
        11 => ValueWithETag(found),
        40 => Listing(listing),
        60 => Event(event),
        80 => DryRun { reply, writes },
        90 => Cluster(state),
    } + Noted
    Role {
        0 => Leader,
        1 => Follower,
        2 => Learner,
    }
    Event {
        0 => Items(items),
        1 => Ready(position),
        2 => Commit(changes),
        3 => Progress(position),
        4 => Result(result),
        5 => Failure(error),
    }
    ETags {
        0 => Any,
        1 => OneOf(tags),
    }
    Expiry {
        0 => Never,
        1 => TtlMs(ttl_ms),
        2 => AtMs(at_ms),
        3 => Keep,
    }
    Ordering {
        0 => Strong,
        1 => Weak,
    }
    TuningSetting {
        0 => Auto,
        1 => Fixed { top_level, futures_per_txn },
    }
    TuningMode {
        0 => Auto,
        1 => Fixed,
    }
    TuningPhase {
        0 => Idle,
        1 => Sampling,
        2 => Modelling,
        3 => Climbing,
        4 => Settled,
    }
}

/// Marks a condition that waits. Any other begins with the 0 or 1 of its `equals`.
const WAITING_CONDITION: u8 = 70;

impl Wire for Condition {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        if self.wait {
            writer.scalar(WAITING_CONDITION)?;
        }
        self.equals.write(writer)?;
        self.exists.write(writer)?;
        self.min.write(writer)?;
        self.max.write(writer)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let wait = reader.eat(WAITING_CONDITION);
        let ((equals, exists), (min, max)) = Wire::read(reader)?;
        Ok(Self { equals, exists, min, max, wait })
    }
}

/// Marks a scan that says what its items hold. Any other begins with the 0 or 1 of its `prefix`.
const SHAPED_SCAN: u8 = 40;

impl Wire for Scan {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        if !self.is_plain() {
            writer.scalar(SHAPED_SCAN)?;
            self.fields.write(writer)?;
            (self.keys_only, self.with_expiry).write(writer)?;
        }
        [&self.prefix, &self.start, &self.end].into_iter().try_for_each(|it| it.write(writer))?;
        (self.limit, self.reverse).write(writer)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let (fields, (keys_only, with_expiry)) =
            if reader.eat(SHAPED_SCAN) { Wire::read(reader)? } else { Default::default() };
        let (prefix, (start, end)) = Wire::read(reader)?;
        let (limit, reverse) = Wire::read(reader)?;
        Ok(Self { prefix, start, end, limit, reverse, fields, keys_only, with_expiry })
    }
}

/// Its notes follow the whole message, if they are sent.
impl Wire for Error {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        self.code.write(writer)?;
        self.message.write(writer)?;
        self.op.write(writer)?;
        self.value.write(writer)
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let error = Self::new(Wire::read(reader)?, String::read(reader)?);
        Ok(Self { op: Wire::read(reader)?, value: Wire::read(reader)?, ..error })
    }
}

/// A code travels by name, so that a newer server's codes reach an older client as `internal`.
impl Wire for ErrorCode {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        writer.scalar(self.as_str())
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        Ok(Self::from_name(reader.scalar()?).unwrap_or(Self::Internal))
    }
}
