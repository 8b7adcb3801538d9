--!strict
-- Documents of seven members, a job that sums one member, and a job that rewrites them all.
--
-- doc:ID           a document, about 160 bytes as JSON
-- documents:jobs   how many rewrites have committed, each of which adds 1 to every balance
local documents = {}

local ALL: Range = { prefix = "doc:" }
local JOBS = "documents:jobs"

local function opening_balance(id: number): number
	return 1000 + id % 1000
end

local function total(numbers: { number }): number
	local sum = 0
	for _, number in numbers do
		sum += number
	end
	return sum
end

-- With `varied` at 1, one member's name holds the id, so no two documents have the same names.
function documents.load(first: number, last: number, _size: number, varied: number)
	for id = first, last do
		local document: { [string]: Value } = {
			id = id,
			name = `User {id}`,
			email = `user{id}@example.com`,
			balance = opening_balance(id),
			tags = { "new", "mobile" },
			address = { city = "Lisbon", zip = tostring(10000 + id % 90000) },
		}
		document[if varied == 1 then `seen_{id}` else "active"] = true
		kv.put(string.format("doc:%08d", id), document)
	end
end

function documents.sum_range(range: Range): number
	local sum = 0
	local balances = table.clone(range)
	balances.fields = { "balance" }
	for _, document in kv.scan(balances) do
		sum += document.balance
	end
	return sum
end

-- Each sum gives the total of the opening balances, whatever rewrites have committed.
local function less_rewrites(sum: number, size: number): number
	return sum - size * (kv.get(JOBS) or 0)
end

function documents.sum(size: number): number
	return less_rewrites(documents.sum_range(ALL), size)
end

function documents.sum_by_map_range(size: number): number
	return less_rewrites(total(txn.map_range(documents.sum_range, ALL)), size)
end

function documents.sum_without_fields(size: number): number
	local sum = 0
	for _, document in kv.scan(ALL) do
		sum += document.balance
	end
	return less_rewrites(sum, size)
end

function documents.rewrite_range(range: Range): number
	local count = 0
	for key, document in kv.scan(range) do
		document.balance += 1
		kv.put(key, document)
		count += 1
	end
	return count
end

-- Each rewrite gives the number of documents.
function documents.rewrite(): number
	local count = documents.rewrite_range(ALL)
	kv.add(JOBS, 1)
	return count
end

function documents.rewrite_by_map_range(): number
	local count = total(txn.map_range(documents.rewrite_range, ALL))
	kv.add(JOBS, 1)
	return count
end

function documents.check(size: number): { string }
	local id, jobs = 0, kv.get(JOBS) or 0
	for key, document in kv.scan(ALL) do
		if document.id ~= id or (document.tags :: { string })[2] ~= "mobile" or (document.address :: { city: string }).city ~= "Lisbon" then
			return { `{key} is not document {id}` }
		elseif document.balance ~= opening_balance(id) + jobs then
			return { `the balance of {key} does not match {jobs} rewrites` }
		end
		id += 1
	end
	return if id == size then json.array() else { `there are {id} documents, not {size}` }
end

return documents
