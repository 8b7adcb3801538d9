//! Runs a program on the engine.

use tinedb_stm::{Error, Future, Range, Result, Txn};

use super::program::{Block, MIRROR, Op, key, mix};
use super::sequential::UNDONE;

#[derive(Clone, Debug)]
pub struct Returned(pub i64, Vec<Future<Returned>>);

#[derive(Debug, thiserror::Error)]
#[error("failed with {0}")]
struct Failed(i64);

/// The code of a failure. Anything else is passed up.
pub fn code_of(error: Error) -> Result<i64> {
    match error.downcast_ref() {
        Some(Failed(code)) => Ok(*code),
        None if matches!(error, Error::Undone) => Ok(UNDONE),
        None => Err(error),
    }
}

pub fn run(
    txn: &mut Txn<i64>,
    keys: u8,
    block: &Block,
    digest: i64,
    mut handles: Vec<Future<Returned>>,
) -> Result<Returned> {
    run_with(txn, keys, block, digest, &mut handles)
}

/// After a failure, `handles` has all that the block held.
fn run_with(
    txn: &mut Txn<i64>,
    keys: u8,
    block: &Block,
    mut digest: i64,
    handles: &mut Vec<Future<Returned>>,
) -> Result<Returned> {
    let given = handles.len();
    let get = |txn: &mut Txn<i64>, number| Ok::<_, Error>(txn.get(key(number))?.unwrap_or(-1));
    for op in block.iter() {
        let mut result = None;
        match op {
            Op::Get(number) => digest = mix(digest, get(txn, *number)?),
            Op::GetAny => digest = mix(digest, get(txn, (digest % i64::from(keys)) as u8)?),
            Op::Put(number) => txn.put(key(*number), digest)?,
            Op::PutBit(number) => txn.put(key(*number), digest & 1)?,
            Op::Delete(number) => txn.delete(key(*number))?,
            Op::Add(number) => {
                let value = get(txn, *number)?;
                txn.put(key(*number), value.wrapping_add(2))?;
            }
            Op::Scan { start, end, limit, reverse } => {
                let mut cursor =
                    txn.scan(Range::all().start(key(*start)).end(key(*end)).reverse(*reverse));
                for _ in 0..*limit {
                    let Some((key, value)) = cursor.next(txn)? else { break };
                    digest = mix(mix(digest, key.to_str().unwrap()[1..].parse().unwrap()), value);
                }
            }
            Op::Sum { start, end, reverse, most_passed } => {
                let mut cursor =
                    txn.scan(Range::all().start(key(*start)).end(key(*end)).reverse(*reverse));
                loop {
                    let mut values = Vec::new();
                    cursor.peek_values(txn, 4, |value| {
                        values.push(*value);
                        true
                    })?;
                    values.truncate(*most_passed);
                    cursor.pass_peeked(txn, values.len())?;
                    digest = values.into_iter().fold(digest, mix);
                    let Some((_, value)) = cursor.next(txn)? else { break };
                    digest = mix(digest, value);
                }
            }
            Op::Sweep { start, end, reverse, mirrors } => {
                let mut cursor =
                    txn.scan(Range::all().start(key(*start)).end(key(*end)).reverse(*reverse));
                while let Some((found, value)) = cursor.next(txn)? {
                    let number: u8 = found.to_str().unwrap()[1..].parse().unwrap();
                    digest = mix(digest, value);
                    txn.put(found, value ^ 1)?;
                    if *mirrors {
                        txn.put(key((number + MIRROR) % (2 * MIRROR)), value)?;
                    }
                }
            }
            Op::Drain { start, count, reverse } => {
                for _ in 0..*count {
                    let mut cursor = txn.scan(Range::all().start(key(*start)).reverse(*reverse));
                    let Some((found, value)) = cursor.next(txn)? else { break };
                    digest = mix(mix(digest, found.to_str().unwrap()[1..].parse().unwrap()), value);
                    txn.delete(found)?;
                }
            }
            Op::FailIf(divisor) if digest % divisor == 0 => {
                return Err(Error::abort(Failed(digest)));
            }
            Op::WaitIf(divisor) if digest % divisor == 0 => {
                return Err(txn.wait_for_change(Some(digest as u64)));
            }
            Op::Fork { id, body, keyed, shares, inherits } => {
                let input = if *inherits { digest } else { 0 };
                let shared = if *shares { handles.clone() } else { Vec::new() };
                let (identity, body) = ((*id, input, shared.clone()), body.clone());
                let body = move |txn: &mut Txn<i64>| run(txn, keys, &body, input, shared.clone());
                handles.push(if *keyed { txn.fork_keyed(identity, body) } else { txn.fork(body) }?);
            }
            Op::Join { handle, catches } if !handles.is_empty() => {
                let joined = txn.join(&handles[handle % handles.len()]);
                result = Some(if *catches { joined } else { Ok(joined?) });
            }
            Op::JoinAny => result = txn.join_any(handles)?.map(|(_, result)| result),
            Op::Ready(handle) if !handles.is_empty() => {
                _ = txn.is_ready(&handles[handle % handles.len()])?
            }
            Op::Try(body) => {
                result = Some(txn.nested(|txn| run_with(txn, keys, body, digest, handles))?)
            }
            // Now and then long enough for the engine to review the run.
            Op::Dawdle if fastrand::u8(..40) == 0 => {
                txn.sleep(std::time::Duration::from_millis(2))?
            }
            Op::Dawdle => {
                std::thread::yield_now();
                txn.poll_now()?;
            }
            Op::FailIf(_) | Op::WaitIf(_) | Op::Join { .. } | Op::Ready(_) => {}
        }
        match result {
            Some(Ok(Returned(seen, returned))) => {
                digest = mix(digest, seen);
                handles.extend(returned);
            }
            Some(Err(error)) => digest = mix(digest, !code_of(error)?),
            None => {}
        }
    }
    Ok(Returned(digest, handles.split_off(given).into_iter().rev().take(2).collect()))
}
