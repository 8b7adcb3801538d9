local bench = {}

function bench.take(): Value
	for key, job in kv.scan({ prefix = "job:", limit = 1 }) do
		kv.delete(key)
		return job
	end
	return txn.wait()
end

-- Every other one also has a time, which is far off.
function bench.idle(number: number): Value
	return kv.get(`idle:{number}`) or txn.wait(if number % 2 == 0 then txn.now() + 3600000 else nil)
end

function bench.fill(first: number, last: number)
	for number = first, last do
		kv.put(string.format("order:%08d", number), { id = number, amount = 1, status = "paid" })
	end
end

function bench.part(range: Range): number
	local sum = 0
	for _, order in kv.scan(range) do
		sum += order.amount
	end
	return sum
end

function bench.total(): number
	local total = 0
	for _, sum in txn.map_range(bench.part, { prefix = "order:" }) do
		total += sum
	end
	return total
end

return bench
