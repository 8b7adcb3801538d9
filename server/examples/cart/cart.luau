--!strict
-- offer:ITEM:SELLER   what a seller asks for an item, and how many are left
-- shipping:SELLER     what a seller charges to send one item
-- cart:USER           the handles of the quotes for what the user has chosen
-- order:USER          the user's last order

type Offer = { price_cents: number, stock: number }
type Quote = { item: string, seller: string, total_cents: number }
type Order = { quotes: { Quote }, total_cents: number }

local cart = {}

-- Finds the seller who is cheapest with shipping, and takes the item from that seller's stock.
-- It runs detached, so the stock changes only when a checkout joins it and commits.
function cart.quote(item: string, lookup_ms: number): Quote
	local prefix = `offer:{item}:`
	local best: Quote? = nil
	for key, offer: Offer in kv.scan({ prefix = prefix }) do
		local seller = key:sub(#prefix + 1)
		-- Stands for working out a route and a tariff.
		txn.sleep(lookup_ms)
		local total_cents: number = offer.price_cents + kv.get("shipping:" .. seller)
		if offer.stock > 0 and (best == nil or total_cents < best.total_cents) then
			best = { item = item, seller = seller, total_cents = total_cents }
		end
	end
	local quote: Quote = best or txn.abort({ sold_out = item })
	local offer: Offer = kv.get(prefix .. quote.seller)
	offer.stock -= 1
	kv.put(prefix .. quote.seller, offer)
	return quote
end

-- Commits at once. The quote is worked out while the user goes on shopping.
function cart.add(user: string, item: string, lookup_ms: number)
	local handles: { string } = kv.get("cart:" .. user) or {}
	table.insert(handles, txn.detach(cart.quote, item, lookup_ms))
	kv.put("cart:" .. user, handles)
end

-- A quote whose prices still hold is ready. Any other is worked out again, inside this transaction.
function cart.checkout(user: string): Order
	local handles: { string } = kv.get("cart:" .. user) or txn.abort("the cart is empty")
	local order: Order = { quotes = {}, total_cents = 0 }
	for _, handle in handles do
		local quote: Quote = txn.join(handle)
		table.insert(order.quotes, quote)
		order.total_cents += quote.total_cents
	end
	kv.delete("cart:" .. user)
	kv.put("order:" .. user, order)
	return order
end

return cart
