--!strict
-- Loops of n steps over the n keys that `fill` made. Each gives the number of steps that it took.
local loops = {}

local ALL: Range = { prefix = "k:" }
local DAY_MS = 86_400_000

local function key(step: number): string
	return string.format("k:%08d", step)
end

-- The loop that runs `body(step)` for each step, from 0.
local function each(body: (number) -> ...any): (number) -> number
	return function(n: number): number
		for step = 0, n - 1 do
			body(step)
		end
		return n
	end
end

local function count(range: Range): number
	local keys = 0
	for _ in kv.scan(range) do
		keys += 1
	end
	return keys
end

local function sum(numbers: { number }): number
	local total = 0
	for _, number in numbers do
		total += number
	end
	return total
end

local function steps(n: number): { number }
	local list = table.create(n, 0)
	for index = 1, n do
		list[index] = index - 1
	end
	return list
end

function loops.fill(n: number)
	for step = 0, n - 1 do
		kv.put(key(step), 1)
	end
end

-- What the futures run. Each gives the number of steps that it stands for.

function loops.add_one(step: number): number
	kv.add(key(step), 1)
	return 1
end

function loops.scan_one(step: number): number
	return count({ start = key(step), limit = 1 })
end

function loops.rewrite(range: Range): number
	local keys = 0
	for name, value in kv.scan(range) do
		kv.put(name, value + 1)
		keys += 1
	end
	return keys
end

function loops.halve(first: number, n: number): number
	if n == 1 then
		return loops.add_one(first)
	end
	local left: Future<any> = txn.fork(loops.halve, first, n // 2)
	return loops.halve(first + n // 2, n - n // 2) + left:join()
end

-- Single keys.

loops.get = each(function(step)
	kv.get(key(step))
end)

loops.put = each(function(step)
	kv.put(key(step), 2)
end)

loops.put_one_key = each(function(step)
	kv.put("one", step)
end)

loops.insert = each(function(step)
	kv.put("new:" .. key(step), 2)
end)

loops.insert_descending = each(function(step)
	kv.put("new:" .. key(99_999_999 - step), 2)
end)

loops.insert_scattered = each(function(step)
	kv.put(`{key(math.random(0, step))}+{step}`, 2)
end)

loops.add = each(loops.add_one)

loops.delete = each(function(step)
	kv.delete(key(step))
end)

loops.patch = each(function(step)
	kv.patch(key(step), { n = step })
end)

loops.put_expiring = each(function(step)
	kv.put(key(step), 2, { ttl_ms = DAY_MS + step })
end)

loops.expire = each(function(step)
	kv.expire(key(step), { ttl_ms = DAY_MS + step })
end)

loops.expiry = each(function(step)
	kv.expiry(key(step))
end)

-- Ranges.

function loops.count(): number
	return kv.count(ALL)
end

loops.short_counts = each(function(step)
	kv.count({ prefix = key(step) })
end)

function loops.delete_range(): number
	return kv.delete_range(ALL)
end

loops.short_delete_ranges = each(function(step)
	kv.delete_range({ prefix = key(step) })
end)

loops.delete_first = each(function()
	kv.delete_range({ prefix = "k:", limit = 1 })
end)

function loops.scan(): number
	return count(ALL)
end

function loops.scan_reverse(): number
	return count({ prefix = "k:", reverse = true })
end

function loops.scan_and_put(): number
	return loops.rewrite(ALL)
end

function loops.scan_and_insert(): number
	for name, value in kv.scan(ALL) do
		kv.put("copy:" .. name, value)
	end
	return count({ prefix = "copy:" })
end

function loops.scan_and_delete(n: number): number
	for name in kv.scan(ALL) do
		kv.delete(name)
	end
	return n - count(ALL)
end

loops.short_scans = each(loops.scan_one)

-- After a conflict on `contested`, the next attempt scans other ranges than the last one did.
loops.other_short_scans = each(function(step)
	count({ prefix = `{key(step)}/{kv.get("contested")}/` })
end)

loops.insert_and_short_scan = each(function(step)
	kv.put(key(step) .. "+", 2)
	count({ start = key(step), limit = 2 })
end)

local function take(reverse: boolean)
	for name in kv.scan({ prefix = "k:", limit = 1, reverse = reverse }) do
		kv.delete(name)
		return
	end
	error("there is no key left to take")
end

loops.take_first = each(function()
	take(false)
end)

loops.take_last = each(function()
	take(true)
end)

-- Takes the transaction's own writes, once it has used up the stored keys.
loops.queue = each(function(step)
	kv.put(key(50_000_000 + 2 * step), 1)
	kv.put(key(50_000_001 + 2 * step), 1)
	take(false)
	take(false)
end)

loops.split = each(function()
	kv.split(ALL, 4)
end)

loops.put_and_split = each(function(step)
	kv.put(key(step) .. "+", 2)
	kv.split(ALL, 4)
end)

-- Nested transactions, values and the rest.

loops.try = each(function(step)
	assert(txn.try(loops.add_one, step))
end)

loops.try_and_abort = each(function(step)
	loops.add_one(step)
	txn.try(function()
		loops.add_one(step)
		txn.abort()
	end)
end)

function loops.large_array(n: number): number
	kv.put("array", steps(n))
	return #kv.get("array")
end

function loops.large_object(n: number): number
	local object: { [string]: number } = {}
	for step = 0, n - 1 do
		object[key(step)] = 1
	end
	kv.put("object", object)
	local members = 0
	for _ in kv.get("object") do
		members += 1
	end
	return members
end

loops.now = each(function()
	txn.now()
end)

loops.time = each(function(step)
	assert(time.parse(time.format(step)) == step)
end)

function loops.json(n: number): number
	return #json.decode(json.encode(steps(n)))
end

loops.detach = each(function(step)
	txn.detach(loops.add_one, step)
end)

-- Futures.

local function fork_all(n: number): { Future<number> }
	local futures: { Future<number> } = {}
	for step = 0, n - 1 do
		futures[step + 1] = txn.fork(loops.add_one, step)
	end
	return futures
end

loops.fork_and_join = each(function(step)
	txn.fork(loops.add_one, step):join()
end)

function loops.fork_then_join(n: number): number
	local joined = 0
	for _, future in fork_all(n) do
		joined += future:join()
	end
	return joined
end

function loops.fork_then_join_backwards(n: number): number
	local futures, joined = fork_all(n), 0
	for index = n, 1, -1 do
		joined += futures[index]:join()
	end
	return joined
end

function loops.fork_without_join(n: number): number
	return #fork_all(n)
end

function loops.fork_on_one_key(n: number): number
	return sum(txn.map(loops.add_one, table.create(n, 0)))
end

function loops.fork_short_scans(n: number): number
	return sum(txn.map(loops.scan_one, steps(n)))
end

loops.fork_and_put = each(function(step)
	txn.fork(loops.add_one, step)
	kv.put("new:" .. key(step), 2)
end)

function loops.fork_tree(n: number): number
	return loops.halve(0, n)
end

loops.fork_in_try = each(function(step)
	assert(txn.try(function()
		txn.fork(loops.add_one, step)
	end))
end)

function loops.ready(n: number): number
	local futures = fork_all(n)
	for _, future in futures do
		future:ready()
	end
	return #futures
end

function loops.join_any(n: number): number
	local futures, joined = fork_all(n), 0
	while txn.join_any(futures) do
		joined += 1
	end
	return joined
end

function loops.map(n: number): number
	return sum(txn.map(loops.add_one, steps(n)))
end

function loops.map_over_split(n: number): number
	return sum(txn.map(loops.rewrite, kv.split(ALL, n // 10 + 1)))
end

function loops.map_with_arguments(n: number): number
	return sum(txn.map(loops.halve, steps(n), 1))
end

function loops.map_range(): number
	return sum(txn.map_range(loops.rewrite, ALL))
end

loops.put_and_map_range = each(function(step)
	kv.put(key(step) .. "+", 2)
	txn.map_range(loops.rewrite, { prefix = key(step) })
end)

return loops
