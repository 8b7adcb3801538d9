--!strict
-- A set that starts with every second integer below twice its size. Each transaction looks for every
-- integer of one interval, the same for all, and flips a share of them: in if absent, out if present.
local range = {}

type Change = { found: number, members: number, sum: number }

local function key(number: number): string
	return string.format("range:member:%09d", number)
end

function range.load(first: number, last: number)
	local sum = 0
	for index = first, last do
		kv.put(key(2 * index), 2 * index)
		sum += 2 * index
	end
	kv.add("range:members", last - first + 1)
	kv.add("range:sum", sum)
end

function range.search_span(first: number, last: number, share: number): Change
	local found, members, sum = 0, 0, 0
	for number = first, last do
		local name = key(number)
		local is_member = kv.get(name) ~= nil
		if is_member then
			found += 1
		end
		if math.random() >= share then
			continue
		elseif is_member then
			kv.delete(name)
			members -= 1
			sum -= number
		else
			kv.put(name, number)
			members += 1
			sum += number
		end
	end
	return { found = found, members = members, sum = sum }
end

-- Gives the number of members that it found among the `width` integers from `first` on.
function range.search(first: number, width: number, share: number, futures: number): number
	local changes: { Change } = {}
	if futures == 0 then
		changes[1] = range.search_span(first, first + width - 1, share)
	end
	local forked: { Future<Change?> } = {}
	for part = 1, futures do
		local from, to = (part - 1) * width // futures, part * width // futures - 1
		forked[part] = txn.fork(range.search_span, first + from, first + to, share)
	end
	for part, future in forked do
		changes[part] = future:join()
	end

	local found = 0
	for _, change in changes do
		found += change.found
		if share > 0 then
			kv.add("range:members", change.members)
			kv.add("range:sum", change.sum)
		end
	end
	return found
end

function range.check(): { string }
	local members, sum = 0, 0
	for _, number in kv.scan({ prefix = "range:member:" }) do
		members += 1
		sum += number
	end
	local broken = json.array()
	if members ~= kv.get("range:members") then
		table.insert(broken, `the set has {members} members, not {kv.get("range:members")}`)
	end
	if sum ~= kv.get("range:sum") then
		table.insert(broken, `the members add up to {sum}, not {kv.get("range:sum")}`)
	end
	return broken
end

return range
