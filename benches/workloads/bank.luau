--!strict
-- Accounts, transfers between them, and audits that must always find the same total.
local bank = {}

local OPENING_BALANCE = 1000

type Transfer = { from: { number }, to: { number }, amount: number }
type Span = { first: number, last: number }

local function account(id: number): string
	return string.format("bank:%07d", id)
end

local function sum(numbers: { number }): number
	local total = 0
	for _, number in numbers do
		total += number
	end
	return total
end

function bank.load(first: number, last: number)
	for id = first, last do
		kv.put(account(id), OPENING_BALANCE)
	end
end

-- The short transfer: two keys, and no overdraft.
function bank.pay(from: string, to: string, amount: number)
	if kv.add(from, -amount) < 0 then
		txn.abort("insufficient funds")
	end
	kv.add(to, amount)
end

-- Moves the amount within every `step`th pair of accounts. Balances may go below zero.
function bank.move(transfer: Transfer, first: number, step: number)
	for pair = first, #transfer.from, step do
		kv.add(account(transfer.from[pair]), -transfer.amount)
		kv.add(account(transfer.to[pair]), transfer.amount)
	end
end

function bank.transfer(from: { number }, to: { number }, amount: number, futures: number)
	local transfer = { from = from, to = to, amount = amount }
	if futures == 0 then
		bank.move(transfer, 1, 1)
	end
	for first = 1, futures do
		txn.fork(bank.move, transfer, first, futures)
	end
end

function bank.sum_range(range: Range): number
	local total = 0
	for _, balance in kv.scan(range) do
		total += balance
	end
	return total
end

function bank.audit(futures: number): number
	local accounts: Range = { prefix = "bank:" }
	if futures == 0 then
		return bank.sum_range(accounts)
	end
	return sum(txn.map(bank.sum_range, kv.split(accounts, futures)))
end

function bank.sum_span(span: Span): number
	local total = 0
	for id = span.first, span.last do
		total += kv.get(account(id))
	end
	return total
end

-- The same total as `audit`, with a look-up for each account.
function bank.audit_by_key(size: number, futures: number): number
	if futures == 0 then
		return bank.sum_span({ first = 0, last = size - 1 })
	end
	local spans = {}
	for part = 1, futures do
		spans[part] = { first = (part - 1) * size // futures, last = part * size // futures - 1 }
	end
	return sum(txn.map(bank.sum_span, spans))
end

-- One entry of a log: a transfer, or the total that an audit should find. Gives 1 if it did not.
function bank.replay_entry(entry: Transfer | number): number
	if type(entry) == "number" then
		return if bank.audit(0) == entry then 0 else 1
	end
	bank.move(entry, 1, 1)
	return 0
end

-- Replays a chunk of a log as one transaction, and gives the number of audits that failed.
function bank.replay(entries: { Transfer | number }, futures: number): number
	if futures > 0 then
		return sum(txn.map(bank.replay_entry, entries))
	end
	local failures = 0
	for _, entry in entries do
		failures += bank.replay_entry(entry)
	end
	return failures
end

function bank.check(size: number): { string }
	local accounts, total = 0, 0
	for _, balance in kv.scan({ prefix = "bank:" }) do
		accounts += 1
		total += balance
	end
	local broken = json.array()
	if accounts ~= size then
		table.insert(broken, `there are {accounts} accounts, not {size}`)
	end
	if total ~= size * OPENING_BALANCE then
		table.insert(broken, `the accounts hold {total}, not {size * OPENING_BALANCE}`)
	end
	return broken
end

return bank
