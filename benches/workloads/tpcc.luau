--!strict
-- TPC-C's five transactions and twelve consistency conditions. Money is in cents, and rates are in
-- hundredths of a per cent. Each row is one key, except that the columns which change are kept
-- apart from those which do not, so that reading a tax rate conflicts with nobody.
local tpcc = {}

local DISTRICTS = 10
local FIRST_PAYMENT = 1000

type Stock = { quantity: number, ytd: number, orders: number, remote: number }
type Account = { balance: number, ytd: number, payments: number, deliveries: number }
type Order = { customer: number, entered: number, lines: number, is_local: boolean, carrier: number? }
type Line = { item: number, supplier: number, quantity: number, amount: number, info: string, delivered: number? }
type History = { warehouse: number, district: number, amount: number, date: number, data: string }
type Cart = { items: { number }, suppliers: { number }, quantities: { number } }

-- A district's part of a key, such as `2:10:`.
local function place(w: number, d: number): string
	return w .. ":" .. d .. ":"
end

-- An order's part of a key. Padded, so that a district's orders sort by age.
local function order_path(at: string, id: number): string
	return at .. string.format("%08d", id)
end

local function line_key(path: string, number: number): string
	return "tpcc:line:" .. path .. (if number < 10 then ":0" else ":") .. number
end

local function last_name(number: number): string
	local syllables = { "BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING" }
	return syllables[number // 100 + 1] .. syllables[number // 10 % 10 + 1] .. syllables[number % 10 + 1]
end

-- A customer is given by id, or else is the middle one, by first name, of those with a last name.
local function find_customer(at: string, id: number, name: number): number
	if id > 0 then
		return id
	end
	local ids = {}
	for _, namesake in kv.scan({ prefix = "tpcc:name:" .. at .. last_name(name) .. ":" }) do
		table.insert(ids, namesake :: number)
	end
	return ids[(#ids + 1) // 2]
end

-- Runs `work(first, step, ...)` once for each future, or once here, and gives all the results.
local function divide<T>(futures: number, work: (number, number, ...any) -> T, ...: any): { T }
	if futures == 0 then
		return { work(1, 1, ...) }
	end
	local forked, results = {}, {}
	for first = 1, futures do
		forked[first] = txn.fork(work, first, futures, ...)
	end
	for first, future in forked do
		results[first] = future:join()
	end
	return results
end

-- New-Order

function tpcc.order_lines(first: number, step: number, w: number, d: number, path: string, cart: Cart): number
	local total = 0
	for number = first, #cart.items, step do
		local id, supplier, quantity = cart.items[number], cart.suppliers[number], cart.quantities[number]
		local item = kv.get("tpcc:item:" .. id) or txn.abort("the item number is not valid")
		local where = supplier .. ":" .. id
		local stock_key = "tpcc:stock:" .. where
		local stock: Stock = kv.get(stock_key)
		stock.quantity += (if stock.quantity >= quantity + 10 then 0 else 91) - quantity
		stock.ytd += quantity
		stock.orders += 1
		stock.remote += if supplier == w then 0 else 1
		kv.put(stock_key, stock)

		-- The ten districts' texts of 24 characters each, and then the stock's data.
		local texts: string = kv.get("tpcc:stock_text:" .. where)
		local amount = quantity * item.price
		local info = string.sub(texts, 24 * d - 23, 24 * d)
		kv.put(line_key(path, number), { item = id, supplier = supplier, quantity = quantity, amount = amount, info = info })
		total += amount
	end
	return total
end

function tpcc.new_order(
	w: number,
	d: number,
	c: number,
	items: { number },
	suppliers: { number },
	quantities: { number },
	futures: number
): { order: number, total: number, name: string, credit: string }
	local at = place(w, d)
	local tax = kv.get("tpcc:warehouse:" .. w).tax + kv.get("tpcc:district:" .. at).tax
	local customer = kv.get("tpcc:customer:" .. at .. c)
	local id = kv.add("tpcc:next_order:" .. at, 1) - 1
	local path = order_path(at, id)
	local is_local = true
	for _, supplier in suppliers do
		is_local = is_local and supplier == w
	end
	kv.put("tpcc:order:" .. path, { customer = c, entered = txn.now(), lines = #items, is_local = is_local })
	kv.put("tpcc:new_order:" .. path, id)
	kv.put("tpcc:last_order:" .. at .. c, id)

	local cart = { items = items, suppliers = suppliers, quantities = quantities }
	local total = 0
	for _, part in divide(futures, tpcc.order_lines, w, d, path, cart) do
		total += part
	end
	total = math.round(total * (1 - customer.discount / 10000) * (1 + tax / 10000))
	return { order = id, total = total, name = customer.last, credit = customer.credit }
end

-- Payment

function tpcc.payment(
	w: number,
	d: number,
	customer_w: number,
	customer_d: number,
	id: number,
	name: number,
	amount: number
): { customer: number, balance: number, name: string, address: string }
	local at, home = place(w, d), place(customer_w, customer_d)
	local c = find_customer(home, id, name)
	local who = home .. c
	local customer = kv.get("tpcc:customer:" .. who)
	local account: Account = kv.get("tpcc:account:" .. who)
	account.balance -= amount
	account.ytd += amount
	account.payments += 1
	kv.put("tpcc:account:" .. who, account)
	if customer.credit == "BC" then
		local notes = `{c} {customer_d} {customer_w} {d} {w} {amount} ` .. kv.get("tpcc:notes:" .. who)
		kv.put("tpcc:notes:" .. who, string.sub(notes, 1, 500))
	end

	local data = kv.get("tpcc:warehouse:" .. w).name .. "    " .. kv.get("tpcc:district:" .. at).name
	local history: History = { warehouse = w, district = d, amount = amount, date = txn.now(), data = data }
	kv.put("tpcc:history:" .. who .. ":" .. account.payments, history)
	kv.add("tpcc:district_ytd:" .. at, amount)
	kv.add("tpcc:warehouse_ytd:" .. w, amount)
	return { customer = c, balance = account.balance, name = customer.last, address = customer.address }
end

-- Order-Status

function tpcc.order_status(
	w: number,
	d: number,
	id: number,
	name: number
): { name: string, balance: number, order: Order, lines: { Line } }
	local at = place(w, d)
	local who = at .. find_customer(at, id, name)
	local path = order_path(at, kv.get("tpcc:last_order:" .. who))
	local lines = {}
	for _, line in kv.scan({ prefix = "tpcc:line:" .. path }) do
		table.insert(lines, line :: Line)
	end
	return {
		name = kv.get("tpcc:customer:" .. who).last,
		balance = kv.get("tpcc:account:" .. who).balance,
		order = kv.get("tpcc:order:" .. path),
		lines = lines,
	}
end

-- Delivery

function tpcc.deliver_districts(first: number, step: number, w: number, carrier: number): number
	local delivered = 0
	for d = first, DISTRICTS, step do
		local at = place(w, d)
		for oldest, id in kv.scan({ prefix = "tpcc:new_order:" .. at, limit = 1 }) do
			kv.delete(oldest)
			local path = order_path(at, id)
			local order: Order = kv.get("tpcc:order:" .. path)
			order.carrier = carrier
			kv.put("tpcc:order:" .. path, order)

			local account: Account = kv.get("tpcc:account:" .. at .. order.customer)
			for number = 1, order.lines do
				local key = line_key(path, number)
				local line: Line = kv.get(key)
				line.delivered = txn.now()
				kv.put(key, line)
				account.balance += line.amount
			end
			account.deliveries += 1
			kv.put("tpcc:account:" .. at .. order.customer, account)
			delivered += 1
		end
	end
	return delivered
end

function tpcc.delivery(w: number, carrier: number, futures: number): number
	local delivered = 0
	for _, part in divide(futures, tpcc.deliver_districts, w, carrier) do
		delivered += part
	end
	return delivered
end

-- Stock-Level

function tpcc.count_low(first: number, step: number, w: number, items: { number }, threshold: number): number
	local prefix, low = "tpcc:stock:" .. w .. ":", 0
	for index = first, #items, step do
		if kv.get(prefix .. items[index]).quantity < threshold then
			low += 1
		end
	end
	return low
end

function tpcc.stock_level(w: number, d: number, threshold: number, futures: number): number
	local at = place(w, d)
	local start = "tpcc:line:" .. order_path(at, math.max(kv.get("tpcc:next_order:" .. at) - 20, 0))
	local items: { number }, is_listed: { [number]: boolean } = {}, {}
	for _, line: Line in kv.scan({ prefix = "tpcc:line:" .. at, start = start }) do
		if not is_listed[line.item] then
			is_listed[line.item] = true
			table.insert(items, line.item :: number)
		end
	end
	local low = 0
	for _, part in divide(futures, tpcc.count_low, w, items, threshold) do
		low += part
	end
	return low
end

-- The initial population

local function text(shortest: number, longest: number): string
	local letters, from = "qwertyuiopasdfghjklzxcvbnm0123456789", math.random(36)
	return string.sub(string.rep(letters, longest // 36 + 2), from, from + math.random(shortest, longest) - 1)
end

local function load_customer(w: number, d: number, c: number, size: number)
	local at, names = place(w, d), math.min(size, 1000)
	local name = if c <= names then c - 1 else bit32.bor(math.random(0, 255), math.random(0, 999)) % names
	local first, last = text(8, 16), last_name(name)
	kv.put("tpcc:customer:" .. at .. c, {
		first = first,
		last = last,
		address = text(57, 87),
		since = txn.now(),
		credit = if math.random(10) == 1 then "BC" else "GC",
		limit = 5000000,
		discount = math.random(0, 5000),
	})
	kv.put(`tpcc:name:{at}{last}:{first}:{c}`, c)
	kv.put("tpcc:notes:" .. at .. c, text(300, 500))
	kv.put("tpcc:account:" .. at .. c, { balance = -FIRST_PAYMENT, ytd = FIRST_PAYMENT, payments = 1, deliveries = 0 })
	kv.put(`tpcc:history:{at}{c}:1`, { warehouse = w, district = d, amount = FIRST_PAYMENT, date = txn.now(), data = text(12, 24) })
end

local function load_order(w: number, d: number, id: number, c: number, size: number)
	local at, is_new = place(w, d), id > size * 7 // 10
	local path = order_path(at, id)
	local order: Order = { customer = c, entered = txn.now(), lines = math.random(5, 15), is_local = true }
	if is_new then
		kv.put("tpcc:new_order:" .. path, id)
	else
		order.carrier = math.random(10)
	end
	kv.put("tpcc:order:" .. path, order)
	kv.put("tpcc:last_order:" .. at .. c, id)
	for number = 1, order.lines do
		kv.put(line_key(path, number), {
			item = math.random(size * 100 // 3),
			supplier = w,
			quantity = 5,
			amount = if is_new then math.random(999999) else 0,
			info = text(24, 24),
			delivered = if is_new then nil else txn.now(),
		})
	end
end

-- Loads districts, counted from 0 across the warehouses, each with a tenth of its warehouse's stock.
-- `size` is the number of customers in a district: 3,000 gives the standard's 100,000 items.
function tpcc.load(first: number, last: number, size: number)
	for index = first, last do
		local w, d = index // DISTRICTS + 1, index % DISTRICTS + 1
		for id = d, size * 100 // 3, DISTRICTS do
			if w == 1 then
				local item = { image = math.random(10000), name = text(14, 24), price = math.random(100, 10000), data = text(26, 50) }
				kv.put("tpcc:item:" .. id, item)
			end
			kv.put(`tpcc:stock:{w}:{id}`, { quantity = math.random(10, 100), ytd = 0, orders = 0, remote = 0 })
			kv.put(`tpcc:stock_text:{w}:{id}`, text(266, 290))
		end
		if d == 1 then
			kv.put("tpcc:warehouse:" .. w, { name = text(6, 10), address = text(41, 71), tax = math.random(0, 2000) })
		end
		kv.put("tpcc:district:" .. place(w, d), { name = text(6, 10), address = text(41, 71), tax = math.random(0, 2000) })
		kv.put("tpcc:next_order:" .. place(w, d), size + 1)
		kv.put("tpcc:district_ytd:" .. place(w, d), size * FIRST_PAYMENT)
		kv.add("tpcc:warehouse_ytd:" .. w, size * FIRST_PAYMENT)

		local buyers: { number } = {}
		for c = 1, size do
			load_customer(w, d, c, size)
			local slot = math.random(c)
			buyers[c] = buyers[slot]
			buyers[slot] = c
		end
		for id, c in buyers do
			load_order(w, d, id, c, size)
		end
	end
end

-- The consistency conditions, numbered as in clause 3.3.2 of the standard

type Expect = (condition: number, holds: boolean, where: string) -> ()

local function check_district(at: string, size: number, paid_by: { [string]: number }, expect: Expect)
	local new_orders, oldest, newest = 0, math.huge, 0
	for _, id in kv.scan({ prefix = "tpcc:new_order:" .. at }) do
		new_orders += 1
		oldest, newest = math.min(oldest, id), id
	end

	local orders, last_order, lines_ordered = 0, 0, 0
	local billed = table.create(size, 0)
	for key, order: Order in kv.scan({ prefix = "tpcc:order:" .. at }) do
		local path = string.sub(key, #"tpcc:order:" + 1)
		orders += 1
		last_order = tonumber(string.sub(key, -8)) :: number
		lines_ordered += order.lines
		expect(5, (order.carrier == nil) == (kv.get("tpcc:new_order:" .. path) ~= nil), path)
		local lines = 0
		for _, line: Line in kv.scan({ prefix = "tpcc:line:" .. path }) do
			lines += 1
			expect(7, (line.delivered == nil) == (order.carrier == nil), path)
			billed[order.customer] += if line.delivered then line.amount else 0
		end
		expect(6, lines == order.lines, path)
	end

	local lines, deliveries = 0, 0
	for _ in kv.scan({ prefix = "tpcc:line:" .. at }) do
		lines += 1
	end
	for c = 1, size do
		local account: Account = kv.get("tpcc:account:" .. at .. c)
		deliveries += account.deliveries
		expect(10, account.balance == billed[c] - (paid_by[at .. c] or 0), at .. c)
		expect(12, account.balance + account.ytd == billed[c], at .. c)
	end
	local latest = kv.get("tpcc:next_order:" .. at) - 1
	expect(2, latest == last_order and (new_orders == 0 or latest == newest), at)
	expect(3, new_orders == 0 or newest - oldest + 1 == new_orders, at)
	expect(4, lines_ordered == lines, at)
	-- The standard states this one for a database that has seen no delivery yet.
	expect(11, orders - new_orders == size * 7 // 10 + deliveries, at)
end

function tpcc.check(size: number, warehouses: number): { string }
	local broken, is_reported = json.array(), {}
	local function expect(condition: number, holds: boolean, where: string)
		if not holds and not is_reported[condition] then
			is_reported[condition] = true
			table.insert(broken, `consistency condition {condition} fails at {where}`)
		end
	end

	local paid_by: { [string]: number }, paid_at: { [string]: number } = {}, {}
	for key, history: History in kv.scan({ prefix = "tpcc:history:" }) do
		local who = string.match(key, "^tpcc:history:(%d+:%d+:%d+)") :: string
		local at = place(history.warehouse, history.district)
		paid_by[who] = (paid_by[who] or 0) + history.amount
		paid_at[at] = (paid_at[at] or 0) + history.amount
	end
	for w = 1, warehouses do
		local districts_ytd, paid = 0, 0
		for d = 1, DISTRICTS do
			local at = place(w, d)
			local ytd = kv.get("tpcc:district_ytd:" .. at)
			expect(9, ytd == paid_at[at], at)
			districts_ytd += ytd
			paid += paid_at[at] or 0
			check_district(at, size, paid_by, expect)
		end
		local ytd = kv.get("tpcc:warehouse_ytd:" .. w)
		expect(1, ytd == districts_ytd, tostring(w))
		expect(8, ytd == paid, tostring(w))
	end
	return broken
end

return tpcc
