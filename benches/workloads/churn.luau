--!strict
-- Overwrites and deletes beside long readers. Each slot names its one item, and a replaced item's
-- key never comes back, so a store that kept old versions or deleted keys would grow.
local churn = {}

local SLOTS: Range = { prefix = "churn:slot:" }
local PAYLOAD = string.rep("x", 100)

local function slot_key(slot: number): string
	return string.format("churn:slot:%08d", slot)
end

local function item_key(slot: number, generation: number): string
	return `churn:item:{slot}:{generation}`
end

function churn.load(first: number, last: number)
	for slot = first, last do
		kv.put(slot_key(slot), { slot = slot, generation = 0 })
		kv.put(item_key(slot, 0), PAYLOAD)
	end
end

function churn.replace(slot: number)
	local key = slot_key(slot)
	local state = kv.get(key)
	kv.delete(item_key(slot, state.generation))
	state.generation += 1
	kv.put(item_key(slot, state.generation), PAYLOAD)
	kv.put(key, state)
end

-- The number of slots in the range whose item is there.
function churn.count_filled(range: Range): number
	local filled = 0
	for _, state in kv.scan(range) do
		if kv.get(item_key(state.slot, state.generation)) == PAYLOAD then
			filled += 1
		end
	end
	return filled
end

-- Holds one snapshot for several passes over all the data, and adds up their counts.
function churn.read(passes: number, futures: number): number
	local filled = 0
	for _ = 1, passes do
		if futures == 0 then
			filled += churn.count_filled(SLOTS)
			continue
		end
		for _, part in txn.map(churn.count_filled, kv.split(SLOTS, futures)) do
			filled += part
		end
	end
	return filled
end

function churn.check(size: number): { string }
	local broken = json.array()
	local filled, items = churn.count_filled(SLOTS), 0
	for _ in kv.scan({ prefix = "churn:item:" }) do
		items += 1
	end
	if filled ~= size then
		table.insert(broken, `{filled} slots have their item, not {size}`)
	end
	if items ~= size then
		table.insert(broken, `there are {items} items, not {size}`)
	end
	return broken
end

return churn
