#!lua name=bench_interest
-- workloads/interest.luau, for Valkey.
--
-- The job computes the accounts' names, and reads and writes them a chunk at a time. That is faster
-- than finding them with SCAN, and than a command for each account.

local OPENING_BALANCE = 1500000000
local RATE_PER_BILLION = 1
local MOVED = 'interest:moved:'
local CHUNK = 1000

-- Calls `visit(names, balances)` for each chunk of accounts. Naming one takes one concatenation.
local function each_chunk(size, visit)
  local endings = {}
  for index = 1, CHUNK do
    endings[index] = string.format('%03d', index - 1)
  end
  for first = 0, size - 1, CHUNK do
    local prefix, names = string.format('acct:%04d', first / CHUNK), {}
    for index = 1, math.min(CHUNK, size - first) do
      names[index] = prefix .. endings[index]
    end
    visit(names, redis.call('MGET', unpack(names)))
  end
end

redis.register_function('bench_interest_load', function(_, args)
  for id = tonumber(args[1]), tonumber(args[2]) do
    redis.call('SET', string.format('acct:%07d', id), OPENING_BALANCE)
  end
end)

redis.register_function('bench_interest_pay', function()
  local paid, floor = 0, math.floor
  each_chunk(tonumber(redis.call('LINDEX', 'bench:loaded:bench_interest', 0)), function(names, balances)
    local writes = {}
    for index = 1, #names do
      local balance = balances[index] + 0
      local amount = floor(balance * RATE_PER_BILLION / 1000000000)
      writes[2 * index - 1] = names[index]
      writes[2 * index] = balance + amount
      paid = paid + amount
    end
    redis.call('MSET', unpack(writes))
  end)
  redis.call('INCR', 'interest:jobs')
  return paid
end)

-- The job as it is usually written. SCAN repeats no key here, since the table does not shrink.
redis.register_function('bench_interest_pay_plainly', function()
  local paid, cursor = 0, '0'
  repeat
    local page = redis.call('SCAN', cursor, 'MATCH', 'acct:*', 'COUNT', CHUNK)
    cursor = page[1]
    for _, name in ipairs(page[2]) do
      local balance = tonumber(redis.call('GET', name))
      local amount = math.floor(balance * RATE_PER_BILLION / 1000000000)
      redis.call('SET', name, balance + amount)
      paid = paid + amount
    end
  until cursor == '0'
  redis.call('INCR', 'interest:jobs')
  return paid
end)

redis.register_function('bench_interest_transfer', function(keys, args)
  redis.call('DECRBY', keys[1], args[1])
  redis.call('INCRBY', keys[2], args[1])
  redis.call('DECRBY', MOVED .. keys[1], args[1])
  redis.call('INCRBY', MOVED .. keys[2], args[1])
end)

redis.register_function('bench_interest_check', function(_, args)
  local jobs, wrong = tonumber(redis.call('GET', 'interest:jobs') or 0), 0
  each_chunk(tonumber(args[1]), function(names, balances)
    local records = {}
    for index = 1, #names do
      records[index] = MOVED .. names[index]
    end
    local moved = redis.call('MGET', unpack(records))
    for index = 1, #names do
      if tonumber(balances[index]) ~= OPENING_BALANCE + jobs + (moved[index] or 0) then
        wrong = wrong + 1
      end
    end
  end)
  if wrong > 0 then
    return { string.format('%d balances do not match %d jobs and their transfers', wrong, jobs) }
  end
  return {}
end)
