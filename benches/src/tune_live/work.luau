--!strict
-- Sleeping stands in for computing, so that 48 workers fit on any machine.
local work = {}

function work.step(key: string, sleep_ms: number)
  local count: number = kv.get(key) or 0
  txn.sleep(sleep_ms)
  kv.put(key, count + 1)
end

function work.run(keys: { string }, sleep_ms: number)
  txn.sleep(0.4 * sleep_ms)
  local futures = {}
  for index, key in keys do
    futures[index] = txn.fork(work.step, key, sleep_ms)
  end
  for _, future in futures do
    future:join()
  end
end

return work
