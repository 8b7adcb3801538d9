--!strict
-- Sleeping stands in for computing, so that 48 workers fit on any machine.
local work = {}

function work.step(key: string)
  local count: number = kv.get(key) or 0
  txn.sleep(5)
  kv.put(key, count + 1)
end

function work.run(keys: { string })
  txn.sleep(2)
  local futures = {}
  for index, key in keys do
    futures[index] = txn.fork(work.step, key)
  end
  for _, future in futures do
    future:join()
  end
end

return work
