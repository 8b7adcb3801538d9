--!strict
-- seat:N      a seat that is not sold
-- hold:N      who holds that seat; the key lapses by itself
-- sold:N      who has bought it
-- mail:ID     a ticket that has yet to be sent
-- sending:ID  there while a worker sends that ticket; it lapses if the worker dies

type Seats = { free: number, held: number, sold: number }
type Mail = { id: string, to: string, seat: string }

local SENDING_MS = 30_000

local tickets = {}

function tickets.open(seats: number)
	for number = 1, seats do
		kv.put(string.format("seat:%03d", number), true)
	end
end

-- Runs live: the server sends a new result after each hold, lapse and sale.
function tickets.seats(): Seats
	local held = kv.count({ prefix = "hold:" })
	local free = kv.count({ prefix = "seat:" }) - held
	return { free = free, held = held, sold = kv.count({ prefix = "sold:" }) }
end

-- Nothing has to release a hold. At its deadline the key is gone, for every reader.
function tickets.hold(user: string, hold_ms: number): string
	for key in kv.scan({ prefix = "seat:" }) do
		local seat = key:sub(#"seat:" + 1)
		if kv.get("hold:" .. seat) == nil then
			kv.put("hold:" .. seat, user, { ttl_ms = hold_ms })
			return seat
		end
	end
	return txn.abort("no seat is free")
end

-- The sale and its e-mail are one commit, so neither can exist without the other.
function tickets.buy(user: string, seat: string)
	if kv.get("hold:" .. seat) ~= user then
		txn.abort("you do not hold that seat, or your hold has lapsed")
	end
	kv.delete("hold:" .. seat)
	kv.delete("seat:" .. seat)
	kv.put("sold:" .. seat, user)
	local id = string.format("%09d", kv.add("mails", 1))
	kv.put("mail:" .. id, { id = id, to = user, seat = seat })
end

-- With nothing to send it waits, until a sale adds an e-mail or a dead worker's claim lapses.
function tickets.take_mail(): Mail
	for _, mail: Mail in kv.scan({ prefix = "mail:" }) do
		if kv.get("sending:" .. mail.id) == nil then
			kv.put("sending:" .. mail.id, true, { ttl_ms = SENDING_MS })
			return mail
		end
	end
	return txn.wait()
end

function tickets.mail_sent(id: string)
	kv.delete("mail:" .. id)
	kv.delete("sending:" .. id)
end

return tickets
