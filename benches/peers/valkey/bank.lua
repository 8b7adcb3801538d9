#!lua name=bench_bank
-- workloads/bank.luau's short transfer and its two audits, for Valkey.

local OPENING_BALANCE = 1000
local CHUNK = 1000

-- The three last digits of every key, so that naming an account takes one concatenation.
local function endings()
  local list = {}
  for index = 1, CHUNK do
    list[index] = string.format('%03d', index - 1)
  end
  return list
end

-- Calls `visit(prefix, endings, count)` for each chunk of accounts, and adds up its results.
local function sum_chunks(size, visit)
  local total, list = 0, endings()
  for first = 0, size - 1, CHUNK do
    total = total + visit(string.format('bank:%04d', first / CHUNK), list, math.min(CHUNK, size - first))
  end
  return total
end

local function sum_by_get(prefix, list, count)
  local call, total = redis.call, 0
  for index = 1, count do
    total = total + call('GET', prefix .. list[index])
  end
  return total
end

local function sum_by_mget(prefix, list, count)
  local names, total = {}, 0
  for index = 1, count do
    names[index] = prefix .. list[index]
  end
  local balances = redis.call('MGET', unpack(names))
  for index = 1, count do
    total = total + balances[index]
  end
  return total
end

local function loaded_size()
  return tonumber(redis.call('LINDEX', 'bench:loaded:bench_bank', 0))
end

redis.register_function('bench_bank_load', function(_, args)
  for id = tonumber(args[1]), tonumber(args[2]) do
    redis.call('SET', string.format('bank:%07d', id), OPENING_BALANCE)
  end
end)

-- Debiting first takes two commands where a check first would take three.
redis.register_function('bench_bank_pay', function(keys, args)
  if redis.call('DECRBY', keys[1], args[1]) < 0 then
    redis.call('INCRBY', keys[1], args[1])
    return 'rolled back'
  end
  redis.call('INCRBY', keys[2], args[1])
end)

redis.register_function('bench_bank_audit_by_key', function(_, args)
  return sum_chunks(tonumber(args[1]), sum_by_get)
end)

redis.register_function('bench_bank_audit', function()
  return sum_chunks(loaded_size(), sum_by_mget)
end)

redis.register_function('bench_bank_check', function(_, args)
  local size = tonumber(args[1])
  local total = sum_chunks(size, sum_by_mget)
  if total ~= size * OPENING_BALANCE then
    return { string.format('the accounts hold %d, not %d', total, size * OPENING_BALANCE) }
  end
  return {}
end)
