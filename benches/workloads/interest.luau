--!strict
-- A job that pays interest on every account in one transaction, and transfers that compete with it.
--
-- acct:ID                  a balance
-- interest:jobs            how many jobs have committed
-- interest:moved:acct:ID   the sum of the account's transfers
--
-- The rate is so low that a job pays every account exactly 1, whatever the transfers have moved. So
-- each balance is known, in any order of commits: what it opened with, plus the jobs, plus its
-- transfers. A check of the total alone would miss a job that overwrites both ends of a transfer.
local interest = {}

local OPENING_BALANCE = 1_500_000_000
local RATE_PER_BILLION = 1
local ACCOUNTS: Range = { prefix = "acct:" }
local MOVED = "interest:moved:"

function interest.load(first: number, last: number)
	for id = first, last do
		kv.put(string.format("acct:%07d", id), OPENING_BALANCE)
	end
end

function interest.pay_range(range: Range, rate: number): number
	local paid = 0
	for key, balance in kv.scan(range) do
		local amount = balance * rate // 1_000_000_000
		kv.put(key, balance + amount)
		paid += amount
	end
	return paid
end

local function finish(paid_by_part: { number }): number
	kv.add("interest:jobs", 1)
	local paid = 0
	for _, part in paid_by_part do
		paid += part
	end
	return paid
end

-- The job, which gives what it paid.
function interest.pay(futures: number): number
	if futures == 0 then
		return finish({ interest.pay_range(ACCOUNTS, RATE_PER_BILLION) })
	end
	local parts: { Future<number> } = {}
	for index, range in kv.split(ACCOUNTS, futures) do
		parts[index] = txn.fork(interest.pay_range, range, RATE_PER_BILLION)
	end
	local paid = {}
	for index, part in parts do
		paid[index] = part:join()
	end
	return finish(paid)
end

-- The same job, in parts that the server chooses.
function interest.pay_by_map_range(): number
	return finish(txn.map_range(interest.pay_range, ACCOUNTS, RATE_PER_BILLION))
end

function interest.transfer(from: string, to: string, amount: number)
	kv.add(from, -amount)
	kv.add(to, amount)
	kv.add(MOVED .. from, -amount)
	kv.add(MOVED .. to, amount)
end

function interest.check(size: number): { string }
	local jobs = kv.get("interest:jobs") or 0
	local moved: { [string]: number } = {}
	local net = 0
	for key, amount in kv.scan({ prefix = MOVED }) do
		moved[key:sub(#MOVED + 1)] = amount
		net += amount
	end

	local broken = json.array()
	local accounts, wrong = 0, 0
	for key, balance in kv.scan(ACCOUNTS) do
		accounts += 1
		local expected = OPENING_BALANCE + jobs + (moved[key] or 0)
		if balance ~= expected then
			wrong += 1
			if wrong == 1 then
				table.insert(broken, `{key} is off by {balance - expected}`)
			end
		end
	end
	if wrong > 0 then
		table.insert(broken, `{wrong} balances do not match {jobs} jobs and their transfers`)
	end
	if accounts ~= size then
		table.insert(broken, `there are {accounts} accounts, not {size}`)
	end
	if net ~= 0 then
		table.insert(broken, `the transfers add up to {net}, not 0`)
	end
	return broken
end

return interest
