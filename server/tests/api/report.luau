local report = {}

function report.part(range: Range): number
	local sum = 0
	for _, order in kv.scan(range) do
		sum += order.amount
	end
	return sum
end

function report.total(prefix: string): number
	local total = 0
	for _, sum in txn.map_range(report.part, { prefix = prefix }) do
		total += sum
	end
	return total
end

function report.by_shop(): { number }
	return txn.map(report.total, kv.get("shops") or { "a:", "b:" })
end

function report.now(): number
	return txn.now()
end

function report.dice(): number
	return math.random(1e9)
end

function report.mixed(): { number }
	local now, dice = txn.fork(report.now), txn.fork(report.dice)
	return { kv.get("tick"), now:join(), dice:join() }
end

function report.await(key: string): Value
	return kv.get(key) or txn.wait()
end

function report.write()
	kv.put("a", 1)
end

function report.stall(): number
	txn.sleep(kv.get("pause") or 0)
	return 1
end

return report
