--!strict
-- Small keys for plain gets and puts. A value is its key's number plus a multiple of the size, so
-- a value under the wrong key shows.
local keys = {}

local function key(id: number): string
	return string.format("key:%08d", id)
end

function keys.load(first: number, last: number)
	for id = first, last do
		kv.put(key(id), id)
	end
end

-- Reads keys at random, and gives the number of wrong values.
function keys.probe(size: number, count: number): number
	local wrong = 0
	for _ = 1, count do
		local id = math.random(0, size - 1)
		if kv.get(key(id)) % size ~= id then
			wrong += 1
		end
	end
	return wrong
end

function keys.look_up(size: number, count: number, futures: number): number
	if futures == 0 then
		return keys.probe(size, count)
	end
	local parts: { Future<number> } = {}
	local wrong = 0
	for part = 1, futures do
		parts[part] = txn.fork(keys.probe, size, (count + part - 1) // futures)
	end
	for _, part in parts do
		wrong += part:join()
	end
	return wrong
end

function keys.check(size: number): { string }
	local id = 0
	for _, value in kv.scan({ prefix = "key:" }) do
		if value % size ~= id then
			return { `{key(id)} is missing, or holds another key's value` }
		end
		id += 1
	end
	return if id == size then json.array() else { `there are {id} keys, not {size}` }
end

return keys
