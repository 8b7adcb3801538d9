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

return lists
