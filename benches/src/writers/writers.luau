--!strict
-- Transactions that write many keys, whole or in futures.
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
	kinds[kind](first, math.min(first + count, keys), keys)
end

function writers.run(kind: string, keys: number, futures: number)
	if futures == 0 then
		return writers.part(0, kind, keys, keys)
	end
	local firsts, count = {}, math.ceil(keys / futures)
	for future = 1, futures do
		firsts[future] = (future - 1) * count
	end
	txn.map(writers.part, firsts, kind, count, keys)
end

function writers.pay_part(part: Range)
	for key, balance in kv.scan(part) do
		kv.put(key, balance + balance * 2 // 100)
	end
end

function writers.skip_part(_: Range) end

function writers.over_parts(pays: boolean)
	txn.map_range(if pays then writers.pay_part else writers.skip_part, { prefix = "old:" })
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
