local lists = {}

-- Appends `item` and returns the list as it was. A pause gives others time to get in the way.
function lists.append(key: string, item: number, pause_ms: number): { number }
	local before = kv.get(key) or json.array()
	if pause_ms > 0 then
		txn.sleep(pause_ms)
	end
	local after = table.clone(before)
	table.insert(after, item)
	kv.put(key, after)
	return before
end

-- Reads a list, but waits a while for an empty one to get an item.
function lists.await(key: string, until_ms: number): { number }?
	local list = kv.get(key)
	if not list and txn.now() < until_ms then
		txn.wait(until_ms)
	end
	return list
end

type Item = { key: string, value: { number } }

function lists.read_slowly(part: Range): { Item }
	local items = json.array()
	for key, value in kv.scan(part) do
		table.insert(items, { key = key, value = value })
	end
	txn.sleep(4)
	return items
end

-- A long writer: it reads all the lists under `prefix` in parts, and appends to one. Its other writes
-- make the commit large, and come first in the order of the write-back.
function lists.sweep(prefix: string, key: string, item: number): { Item }
	local items = json.array()
	for _, part in txn.map_range(lists.read_slowly, { prefix = prefix }) do
		table.move(part, 1, #part, #items + 1, items)
	end
	lists.append(key, item, 0)
	for number = 1, 1100 do
		kv.put(`!{number}`, item)
	end
	return items
end

return lists
