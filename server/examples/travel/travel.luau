--!strict
-- routes:SRC     the airports that SRC has a flight to
-- seats:FLIGHT   the seats still free on a flight
-- booking:ID     the flights of one itinerary
-- reach:SRC      how many other airports SRC reaches in three flights

local MOST_FLIGHTS = 3
local PARTS = 64

local travel = {}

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
	local sum = 0
	for _, part in txn.map(travel.store_reach, kv.split({ prefix = "routes:" }, PARTS)) do
		sum += part
	end
	return sum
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

-- Takes a seat on every flight, or on none.
function travel.book(id: string, flights: { string })
	for _, flight in flights do
		if kv.add("seats:" .. flight, -1) < 0 then
			txn.abort({ sold_out = flight })
		end
	end
	kv.put("booking:" .. id, flights)
end

type Audit = { bookings: number, full: number, overbooked: { string }, miscounted: { string } }

-- Counts each flight's passengers from the bookings, and compares that with its free seats.
function travel.audit(seats_per_flight: number): Audit
	local audit: Audit = { bookings = 0, full = 0, overbooked = json.array(), miscounted = json.array() }
	local passengers: { [string]: number } = {}
	for _, flights in kv.scan({ prefix = "booking:" }) do
		audit.bookings += 1
		for _, flight in flights do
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

return travel
