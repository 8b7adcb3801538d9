-- workloads/interest.luau, for Tarantool. An UPDATE in SQL is no faster than this job's loop.

bench_interest = {}

local OPENING_BALANCE = 1500000000
local RATE_PER_BILLION = 1
local accounts = keyed_space('ACCOUNTS', 'tree', { format = KEY_AND_INTEGER })
local moved = keyed_space('MOVED', 'hash', { format = KEY_AND_INTEGER })

function bench_interest.load(first, last)
  for id = first, last do
    accounts:replace({ string.format('acct:%07d', id), OPENING_BALANCE })
  end
end

function bench_interest.pay()
  local paid = 0
  box.begin()
  for _, account in accounts:pairs() do
    local balance = account[2]
    local amount = math.floor(balance * RATE_PER_BILLION / 1000000000)
    accounts:replace({ account[1], balance + amount })
    paid = paid + amount
  end
  increment(plain, 'interest:jobs', 1)
  box.commit()
  return paid
end

function bench_interest.transfer(from, to, amount)
  box.begin()
  accounts:update(from, { { '-', 2, amount } })
  accounts:update(to, { { '+', 2, amount } })
  increment(moved, from, -amount)
  increment(moved, to, amount)
  box.commit()
end

function bench_interest.check(size)
  local jobs, right = plain_value('interest:jobs', 0), 0
  for _, account in accounts:pairs() do
    local transfers = moved:get(account[1])
    if account[2] == OPENING_BALANCE + jobs + (transfers and transfers[2] or 0) then
      right = right + 1
    end
  end
  if right ~= size then
    return { string.format('%d balances do not match %d jobs and their transfers', size - right, jobs) }
  end
  return {}
end
