--!strict
-- Strings of 100 bytes, each of which ends with its key.
local strings = {}

local FILLING = string.rep("some words ", 8)

function strings.load(first: number, last: number)
	for id = first, last do
		local key = string.format("str:%08d", id)
		kv.put(key, FILLING .. key)
	end
end

function strings.check(size: number): { string }
	local count = 0
	for key, value in kv.scan({ prefix = "str:" }) do
		if value ~= FILLING .. key then
			return { `{key} holds another string` }
		end
		count += 1
	end
	return if count == size then json.array() else { `there are {count} strings, not {size}` }
end

return strings
