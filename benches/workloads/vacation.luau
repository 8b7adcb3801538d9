--!strict
-- STAMP's travel agency: tables of cars, flights and rooms, and customers who hold reservations.
-- `reach` is how many rows of each table the transactions choose among.
local vacation = {}

local TABLES = { "vacation:car:", "vacation:flight:", "vacation:room:" }
local LOT = 100

type Item = { total: number, used: number, price: number }
-- The price paid for each item, by the item's key.
type Customer = { [string]: number }
type Offer = { key: string, price: number }

local function random_price(): number
	return 10 * math.random(5, 9)
end

local function customer_key(id: number): string
	return "vacation:customer:" .. id
end

-- Shares `count` steps among futures, or takes them all here. Gives the result of each share.
local function divide<T>(work: (number, number) -> T, count: number, reach: number, futures: number): { T }
	if futures == 0 then
		return { work(count, reach) }
	end
	local forked, results = {}, {}
	for part = 1, futures do
		forked[part] = txn.fork(work, (count + part - 1) // futures, reach)
	end
	for part, future in forked do
		results[part] = future:join()
	end
	return results
end

function vacation.load(first: number, last: number)
	for id = first + 1, last + 1 do
		for _, prefix in TABLES do
			kv.put(prefix .. id, { total = LOT * math.random(5), used = 0, price = random_price() })
		end
		kv.put(customer_key(id), {})
	end
end

-- The dearest free item of each table among `queries` random ones. A price of 0 means none.
function vacation.search(queries: number, reach: number): { Offer }
	local best = {}
	for kind in TABLES do
		best[kind] = { key = "", price = 0 }
	end
	for _ = 1, queries do
		local kind = math.random(#TABLES)
		local key = TABLES[kind] .. math.random(reach)
		local item: Item? = kv.get(key)
		if item and item.used < item.total and item.price > best[kind].price then
			best[kind] = { key = key, price = item.price }
		end
	end
	return best
end

-- Books a car, a flight and a room for one customer.
function vacation.reserve(queries: number, reach: number, futures: number)
	local searches = divide(vacation.search, queries, reach, futures)
	local name = customer_key(math.random(reach))
	local customer: Customer = kv.get(name) or {}
	for kind in TABLES do
		local best = searches[1][kind]
		for _, offers in searches do
			if offers[kind].price > best.price then
				best = offers[kind]
			end
		end
		if best.price > 0 and not customer[best.key] then
			local item: Item = kv.get(best.key)
			item.used += 1
			kv.put(best.key, item)
			customer[best.key] = best.price
		end
	end
	kv.put(name, customer)
end

-- Frees what a customer holds, removes the customer, and gives the bill.
function vacation.delete_customer(reach: number): number
	local name = customer_key(math.random(reach))
	local customer: Customer = kv.get(name) or {}
	local bill = 0
	for key, price in customer do
		local item: Item = kv.get(key)
		item.used -= 1
		kv.put(key, item)
		bill += price
	end
	kv.delete(name)
	return bill
end

-- Adds a lot to random items, or takes a free one away. Gives the number of changes made.
function vacation.restock(updates: number, reach: number): number
	local changes = 0
	for _ = 1, updates do
		local key = TABLES[math.random(#TABLES)] .. math.random(reach)
		local item: Item = kv.get(key) or { total = 0, used = 0, price = 0 }
		if math.random(2) == 1 then
			item.total += LOT
			item.price = random_price()
		elseif item.total - item.used >= LOT then
			item.total -= LOT
		else
			continue
		end
		if item.total == 0 then
			kv.delete(key)
		else
			kv.put(key, item)
		end
		changes += 1
	end
	return changes
end

function vacation.update_tables(updates: number, reach: number, futures: number): { number }
	return divide(vacation.restock, updates, reach, futures)
end

function vacation.check(): { string }
	local held: { [string]: number } = {}
	for _, customer: Customer in kv.scan({ prefix = "vacation:customer:" }) do
		for key in customer do
			held[key] = (held[key] or 0) + 1
		end
	end
	for _, prefix in TABLES do
		for key, item: Item in kv.scan({ prefix = prefix }) do
			if item.used > item.total then
				return { `{key} is overbooked: {item.used} of {item.total}` }
			elseif item.used ~= (held[key] or 0) then
				return { `{key} has {item.used} in use, but customers hold {held[key] or 0}` }
			end
			held[key] = nil
		end
	end
	local missing = next(held)
	return if missing then { `a customer holds {missing}, which does not exist` } else json.array()
end

return vacation
