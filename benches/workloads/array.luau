--!strict
-- Each transaction scans a whole array, adds 1 to a share of its elements, and then books those
-- increments on a few hot spots. So the elements and the hot spots always have the same sum.
local array = {}

local ELEMENTS: Range = { prefix = "array:element:" }
local HOT_SPOTS = 20
local HOT_UPDATES = 10

type Part = { sum: number, increments: number }

local function sum_of_hot_spots(): number
	local sum = 0
	for _, value in kv.scan({ prefix = "array:hot:" }) do
		sum += value
	end
	return sum
end

function array.load(first: number, last: number)
	for index = first, last do
		kv.put(string.format("array:element:%08d", index), 0)
	end
end

function array.visit(range: Range, share: number): Part
	local sum, increments = 0, 0
	for key, value in kv.scan(range) do
		sum += value
		if math.random() < share then
			kv.put(key, value + 1)
			increments += 1
		end
	end
	return { sum = sum, increments = increments }
end

-- Gives the difference between the two sums as it found them.
function array.traverse(share: number, futures: number): number
	local parts: { Part } = {}
	if futures == 0 then
		parts[1] = array.visit(ELEMENTS, share)
	else
		local forked = {}
		for index, range in kv.split(ELEMENTS, futures) do
			forked[index] = txn.fork(array.visit, range, share)
		end
		for index, future in forked do
			parts[index] = future:join()
		end
	end

	local difference, increments = sum_of_hot_spots(), 0
	for _, part in parts do
		difference -= part.sum
		increments += part.increments
	end
	if share > 0 then
		for update = 1, HOT_UPDATES do
			kv.add(`array:hot:{math.random(HOT_SPOTS)}`, (increments + update - 1) // HOT_UPDATES)
		end
	end
	return difference
end

function array.check(size: number): { string }
	local elements, sum, booked = 0, 0, sum_of_hot_spots()
	for _, value in kv.scan(ELEMENTS) do
		elements += 1
		sum += value
	end
	local broken = json.array()
	if elements ~= size then
		table.insert(broken, `there are {elements} elements, not {size}`)
	end
	if sum ~= booked then
		table.insert(broken, `the elements add up to {sum}, but the hot spots to {booked}`)
	end
	return broken
end

return array
