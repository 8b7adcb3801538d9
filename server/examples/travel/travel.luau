--!strict
-- routes:SRC     the airports that SRC has a flight to
-- seats:FLIGHT   the seats still free on a flight
-- fare:FLIGHT    the price of a seat, and how often it has been revised
-- booking:ID     the flights of one itinerary, their price, and the revision of their fares
-- reach:SRC      how many other airports SRC reaches in three flights

local MOST_FLIGHTS = 3
local PARTS = 64

type Fare = { cents: number, revision: number }
type Booking = { flights: { string }, cents: number, revision: number }

local travel = {}

local function sum_of(numbers: { number }): number
	local sum = 0
	for _, number in numbers do
		sum += number
	end
	return sum
end

local function count_reachable(origin: string): number
	local seen: { [string]: boolean } = { [origin] = true }
	local frontier = { origin }
	local count = 0
	for _ = 1, MOST_FLIGHTS do
		local arrivals = {}
		for _, airport in frontier do
			for _, destination in kv.get("routes:" .. airport) or {} do
				if not seen[destination] then
					seen[destination] = true
					table.insert(arrivals, destination)
				end
			end
		end
		count += #arrivals
		frontier = arrivals
	end
	return count
end

-- Stores the reach of each airport in a range of routes, and returns their sum.
function travel.store_reach(range: Range): number
	local sum = 0
	for key in kv.scan(range) do
		local airport = key:sub(#"routes:" + 1)
		local reach = count_reachable(airport)
		kv.put("reach:" .. airport, reach)
		sum += reach
	end
	return sum
end

function travel.reach_without_futures(): number
	return travel.store_reach({ prefix = "routes:" })
end

function travel.reach_with_futures(): number
	return sum_of(txn.map(travel.store_reach, kv.split({ prefix = "routes:" }, PARTS)))
end

-- Removes what the two above stored, and returns it by airport.
function travel.take_reach(): { [string]: number }
	local taken = {}
	for key, reach in kv.scan({ prefix = "reach:" }) do
		taken[key:sub(#"reach:" + 1)] = reach
		kv.delete(key)
	end
	return taken
end

-- An empty flight gets 2% cheaper, and each seat that is sold adds 10%.
local function next_cents(cents: number, sold: number): number
	return cents * (98 + 10 * sold) // 100
end

-- Revises each fare in a range by its flight's demand, and returns how many there were.
function travel.reprice(range: Range, seats_per_flight: number): number
	local count = 0
	for key, fare: Fare in kv.scan(range) do
		local sold = seats_per_flight - kv.get("seats:" .. key:sub(#"fare:" + 1))
		kv.put(key, { cents = next_cents(fare.cents, sold), revision = fare.revision + 1 })
		count += 1
	end
	return count
end

function travel.reprice_without_futures(seats_per_flight: number): number
	return travel.reprice({ prefix = "fare:" }, seats_per_flight)
end

function travel.reprice_with_futures(seats_per_flight: number): number
	return sum_of(txn.map_range(travel.reprice, { prefix = "fare:" }, seats_per_flight))
end

-- Takes a seat on every flight at its current fare, or on none.
function travel.book(id: string, flights: { string })
	local booking: Booking = { flights = flights, cents = 0, revision = 0 }
	for _, flight in flights do
		if kv.add("seats:" .. flight, -1) < 0 then
			txn.abort({ sold_out = flight })
		end
		local fare: Fare = kv.get("fare:" .. flight)
		booking.cents += fare.cents
		booking.revision = fare.revision
	end
	kv.put("booking:" .. id, booking)
end

type Audit = { bookings: number, full: number, overbooked: { string }, miscounted: { string } }

-- Counts each flight's passengers from the bookings, and compares that with its free seats.
function travel.audit(seats_per_flight: number): Audit
	local audit: Audit = { bookings = 0, full = 0, overbooked = json.array(), miscounted = json.array() }
	local passengers: { [string]: number } = {}
	for _, booking: Booking in kv.scan({ prefix = "booking:" }) do
		audit.bookings += 1
		for _, flight in booking.flights do
			passengers[flight] = (passengers[flight] or 0) + 1
		end
	end
	for key, free in kv.scan({ prefix = "seats:" }) do
		local flight = key:sub(#"seats:" + 1)
		local taken = passengers[flight] or 0
		if taken > seats_per_flight then
			table.insert(audit.overbooked, flight)
		elseif taken + free ~= seats_per_flight then
			table.insert(audit.miscounted, flight)
		elseif free == 0 then
			audit.full += 1
		end
	end
	return audit
end

-- Works out each fare again from the bookings that came before each revision, and returns the
-- flights whose stored fare differs.
function travel.audit_fares(first_cents: number, revisions: number): { string }
	local booked_at: { [string]: { number } } = {}
	for _, booking: Booking in kv.scan({ prefix = "booking:" }) do
		for _, flight in booking.flights do
			local revisions_seen: { number } = booked_at[flight] or {}
			revisions_seen[#revisions_seen + 1] = booking.revision
			booked_at[flight] = revisions_seen
		end
	end
	local mispriced = json.array()
	for key, fare: Fare in kv.scan({ prefix = "fare:" }) do
		local flight, cents = key:sub(#"fare:" + 1), first_cents
		for revision = 1, revisions do
			local sold = 0
			for _, booked in booked_at[flight] or {} do
				sold += if booked < revision then 1 else 0
			end
			cents = next_cents(cents, sold)
		end
		if fare.cents ~= cents or fare.revision ~= revisions then
			table.insert(mispriced, flight)
		end
	end
	return mispriced
end

return travel
