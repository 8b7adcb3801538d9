-- workloads/bank.luau's short transfer and its two audits, for Tarantool.

bench_bank = {}

local OPENING_BALANCE = 1000
local accounts = keyed_space('BANK', 'hash', { format = KEY_AND_INTEGER })

function bench_bank.load(first, last)
  for id = first, last do
    accounts:replace({ string.format('bank:%07d', id), OPENING_BALANCE })
  end
end

function bench_bank.pay(from, to, amount)
  box.begin()
  if accounts:update(from, { { '-', 2, amount } })[2] < 0 then
    box.rollback()
    return 'rolled back'
  end
  accounts:update(to, { { '+', 2, amount } })
  box.commit()
end

function bench_bank.audit_by_key(size)
  local total = 0
  for id = 0, size - 1 do
    total = total + accounts:get(string.format('bank:%07d', id))[2]
  end
  return total
end

function bench_bank.audit()
  local total = 0
  for _, account in accounts:pairs() do
    total = total + account[2]
  end
  return total
end

function bench_bank.check(size)
  local total = bench_bank.audit()
  if total ~= size * OPENING_BALANCE then
    return { string.format('the accounts hold %d, not %d', total, size * OPENING_BALANCE) }
  end
  return {}
end
