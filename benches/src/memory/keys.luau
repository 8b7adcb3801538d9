--!strict
-- Puts and deletes the keys from `first` up to, but not including, `stop`.
local keys = {}

local function key(id: number): string
	return string.format("key:%08d", id)
end

function keys.put(first: number, stop: number)
	for id = first, stop - 1 do
		kv.put(key(id), id)
	end
end

function keys.delete(first: number, stop: number, stride: number)
	for id = first, stop - 1, stride do
		kv.delete(key(id))
	end
end

return keys
