//! Long transactions that write: what futures gain them, and how much of the work stays serial.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tinedb_client::{Ops, Options, Ordering};
use tinedb_stm::{Error, Range, Store, Txn};

use crate::ratio::{Ratios, Side, Target};
use crate::rig::Rig;

const KEYS: usize = 200_000;
const ACCOUNTS: usize = 1_000_000;
const FUTURES: usize = 16;
/// The collector's work on what came before is no part of a job.
const COLLECTOR_TIME: Duration = Duration::from_millis(150);

const WRITERS: &str = r#"
local writers = {}

local function name(prefix: string, id: number): string
	return string.format("%s:%07d", prefix, id)
end

-- Each kind does its work for the ids from `first` up to, but not including, `stop`.
local kinds: { [string]: (first: number, stop: number, keys: number) -> () } = {}

function kinds.updates(first: number, stop: number)
	for key, value in kv.scan({ start = name("old", first), ["end"] = name("old", stop) }) do
		kv.put(key, value + 1)
	end
end

function kinds.scattered_updates(first: number, stop: number, keys: number)
	for id = first, stop - 1 do
		kv.add(name("old", id * 7919 % keys), 1)
	end
end

function kinds.inserts(first: number, stop: number)
	for id = first, stop - 1 do
		kv.put(name("new", id), id)
	end
end

function kinds.scattered_inserts(first: number, stop: number, keys: number)
	for id = first, stop - 1 do
		kv.put(name("new", id * 7919 % keys), id)
	end
end

function kinds.deletes(first: number, stop: number)
	for key in kv.scan({ start = name("old", first), ["end"] = name("old", stop) }) do
		kv.delete(key)
	end
end

function kinds.scattered_deletes(first: number, stop: number, keys: number)
	for id = first, stop - 1 do
		kv.delete(name("old", id * 7919 % keys))
	end
end

function writers.part(first: number, kind: string, count: number, keys: number)
	kinds[kind](first, first + count, keys)
end

function writers.run(kind: string, keys: number, futures: number)
	if futures == 0 then
		return writers.part(0, kind, keys, keys)
	end
	local firsts = {}
	for future = 1, futures do
		firsts[future] = (future - 1) * keys / futures
	end
	txn.map(writers.part, firsts, kind, keys / futures, keys)
end

function writers.pay_part(part: Range)
	for key, balance in kv.scan(part) do
		kv.put(key, balance + balance * 2 // 100)
	end
end

function writers.skip_part(_: Range) end

function writers.over_parts(procedure: string)
	txn.map_range(writers[procedure], { prefix = "old:" })
end

function writers.reset(keys: number)
	for key in kv.scan({ prefix = "new:" }) do
		kv.delete(key)
	end
	if not kv.get(name("old", 0)) then
		for id = 0, keys - 1 do
			kv.put(name("old", id), 0)
		end
	end
end

return writers
"#;

pub fn measure(ratios: &mut Ratios) {
    let kinds = ["updates", "inserts", "deletes"];
    let scattered = ["scattered_updates", "scattered_inserts", "scattered_deletes"];
    for kind in kinds.into_iter().chain(scattered) {
        for (variant, ordering, is_durable) in [
            ("strong", Ordering::Strong, false),
            ("weak", Ordering::Weak, false),
            ("durable", Ordering::Strong, true),
        ] {
            let name = format!("writers/speed-up of {kind}, {variant}");
            ratios.compare(&name, Target::None, || speed_up(kind, ordering, is_durable));
        }
    }
    ratios.compare_halves("writers/serial share of the interest job", Target::AtMost(0.05), || {
        let (store, rig) = (accounts(), procedures_on_one_worker());
        move || {
            let forking = call(&rig, "skip_part");
            (engine_share(&store).0 + forking, call(&rig, "pay_part"))
        }
    });
    ratios.compare_halves("writers/the same through the Rust API", Target::None, || {
        let store = accounts();
        move || engine_share(&store)
    });
}

fn accounts() -> Store<i64> {
    let store = Store::with_workers(1);
    store.restore((0..ACCOUNTS).map(|id| (format!("acct:{id:07}"), Some(1000))));
    store
}

fn procedures_on_one_worker() -> Rig {
    let mut config = tinedb::Config::default();
    config.workers = 1;
    let rig = Rig::new(config, 1);
    rig.run(async |clients| {
        clients[0].put_module("writers", WRITERS).await.expect("it loads");
        clients[0].run(Ops::new().call("writers.reset", (ACCOUNTS,))).await.expect("it fills");
    });
    rig
}

/// Times `txn.map_range` of `procedure`. With one that does nothing, that bounds Luau's serial work.
fn call(rig: &Rig, procedure: &str) -> Duration {
    rig.run(async |clients| {
        tokio::time::sleep(COLLECTOR_TIME).await;
        let (job, start) = (Ops::new().call("writers.over_parts", (procedure,)), Instant::now());
        clients[0].run(job).await.expect("it commits");
        start.elapsed()
    })
}

/// Through a real server. The numerator has no futures.
fn speed_up(kind: &str, ordering: Ordering, is_durable: bool) -> impl FnMut(Side) -> Duration {
    let directory = is_durable.then(|| tempfile::tempdir().expect("a directory is made"));
    let mut config = tinedb::Config::default();
    config.data_dir = directory.as_ref().map(|directory| directory.path().to_owned());
    let rig = Rig::new(config, 1);
    rig.run(async |clients| clients[0].put_module("writers", WRITERS).await).expect("it loads");
    move |side| {
        let _kept = &directory;
        let futures = if side == Side::Numerator { 0 } else { FUTURES };
        rig.run(async |clients| {
            let reset = Ops::new().call("writers.reset", (KEYS,));
            clients[0].run(reset).await.expect("the keys are reset");
            tokio::time::sleep(COLLECTOR_TIME).await;
            let (job, start) =
                (Ops::new().call("writers.run", (kind, KEYS, futures)), Instant::now());
            clients[0].run_with(Options::new().ordering(ordering), job).await.expect("it commits");
            start.elapsed()
        })
    }
}

/// The time spent in the bodies of futures, in nanoseconds.
static BODY_NANOS: AtomicU64 = AtomicU64::new(0);

fn pay(txn: &mut Txn<i64>) -> tinedb_stm::Result<()> {
    let pay_part = |txn: &mut Txn<i64>, part: &Range, (): &()| {
        let (mut accounts, start) = (txn.scan(part.clone()), Instant::now());
        while let Some((key, balance)) = accounts.next(txn)? {
            txn.put(key, balance + 1)?;
        }
        BODY_NANOS.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        Ok(())
    };
    txn.map_range(&Range::prefix("acct:"), (), pay_part).map(drop)
}

/// The serial time and the whole time of the job on one thread, through the Rust API.
///
/// Only the futures' bodies and the write-back count as parallel. The write-back begins when the
/// commit has its version. What comes after it is timed in a job that fails at its very end.
fn engine_share(store: &Store<i64>) -> (Duration, Duration) {
    store.collect();
    BODY_NANOS.store(0, Relaxed);
    let (ordered_after, start) = (Arc::new(AtomicU64::new(0)), Instant::now());
    let job = |txn: &mut Txn<i64>| {
        let ordered_after = Arc::clone(&ordered_after);
        txn.put_at_commit("jobs", move |_, _| {
            ordered_after.store(start.elapsed().as_nanos() as u64, Relaxed);
            1
        })?;
        pay(txn)
    };
    store.transact(job).expect("the job commits");
    let whole = start.elapsed();
    let until_ordered =
        Duration::from_nanos(ordered_after.load(Relaxed) - BODY_NANOS.load(Relaxed));

    store.collect();
    let mut ended = start;
    let failing = |txn: &mut Txn<i64>| {
        pay(txn)?;
        ended = Instant::now();
        Err::<(), _>(Error::abort("undone"))
    };
    store.transact(failing).expect_err("the job fails");
    (until_ordered + ended.elapsed(), whole)
}
