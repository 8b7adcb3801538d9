local jobs = {}

function jobs.take(): Value
	for key, job in kv.scan({ prefix = "job:", limit = 1 }) do
		kv.delete(key)
		return job
	end
	return txn.wait()
end

function jobs.set(key: string, value: Value)
	kv.put(key, value)
end

function jobs.await(key: string): Value
	return kv.get(key) or txn.wait()
end

function jobs.await_in_future(key: string): Value
	kv.add("runs that committed", 1)
	local _, value = txn.try(function()
		return select(2, pcall(function()
			return txn.fork(jobs.await, key):join()
		end))
	end)
	return value
end

function jobs.await_unjoined(key: string): string
	txn.fork(jobs.await, key)
	return "done"
end

function jobs.await_caught(key: string): Value
	return select(2, pcall(jobs.await, key))
end

function jobs.await_until(key: string, until_ms: number): Value
	if not kv.get(key) and txn.now() < until_ms then
		print("waiting")
		txn.wait(until_ms)
	end
	return txn.now()
end

return jobs
