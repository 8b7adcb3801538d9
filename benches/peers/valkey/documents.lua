#!lua name=bench_documents
-- workloads/documents.luau, for Valkey. A document is JSON text, or else flat: a hash with a field
-- for each member, of which the jobs touch only the balance.

local JOBS = 'documents:jobs'
local CHUNK = 1000
local TEXT = '{"id":%d,"name":"%s","email":"%s","%s":true,"balance":%d,"tags":%s,'
  .. '"address":{"city":"Lisbon","zip":"%d"}}'
local TAGS = '["new","mobile"]'

local function opening_balance(id)
  return 1000 + id % 1000
end

local function is_flat()
  return redis.call('LINDEX', 'bench:loaded:bench_documents', 2) == '1'
end

local function jobs()
  return tonumber(redis.call('GET', JOBS) or 0)
end

-- Adds up `visit(keys, first id)` over the chunks of documents. Naming one takes one concatenation.
local function sum_chunks(size, visit)
  local sum, endings = 0, {}
  for index = 1, CHUNK do
    endings[index] = string.format('%03d', index - 1)
  end
  for first = 0, size - 1, CHUNK do
    local prefix, keys = string.format('doc:%05d', first / CHUNK), {}
    for index = 1, math.min(CHUNK, size - first) do
      keys[index] = prefix .. endings[index]
    end
    sum = sum + visit(keys, first)
  end
  return sum
end

local function sum_texts(keys)
  local sum, decode, texts = 0, cjson.decode, redis.call('MGET', unpack(keys))
  for index = 1, #keys do
    sum = sum + decode(texts[index]).balance
  end
  return sum
end

local function sum_hashes(keys)
  local sum, call = 0, redis.call
  for index = 1, #keys do
    sum = sum + call('HGET', keys[index], 'balance')
  end
  return sum
end

local function rewrite_texts(keys)
  local decode, encode = cjson.decode, cjson.encode
  local texts, writes = redis.call('MGET', unpack(keys)), {}
  for index = 1, #keys do
    local document = decode(texts[index])
    document.balance = document.balance + 1
    writes[2 * index - 1], writes[2 * index] = keys[index], encode(document)
  end
  redis.call('MSET', unpack(writes))
  return #keys
end

local function rewrite_hashes(keys)
  local call = redis.call
  for index = 1, #keys do
    call('HINCRBY', keys[index], 'balance', '1')
  end
  return #keys
end

redis.register_function('bench_documents_load', function(_, args)
  for id = tonumber(args[1]), tonumber(args[2]) do
    local key, flag = string.format('doc:%08d', id), args[4] == '1' and 'seen_' .. id or 'active'
    local name, email, zip = 'User ' .. id, 'user' .. id .. '@example.com', 10000 + id % 90000
    if args[5] == '1' then
      redis.call('HSET', key, 'id', id, 'name', name, 'email', email, flag, 1,
        'balance', opening_balance(id), 'tags', TAGS, 'address.city', 'Lisbon', 'address.zip', zip)
    else
      redis.call('SET', key, string.format(TEXT, id, name, email, flag, opening_balance(id), TAGS, zip))
    end
  end
end)

redis.register_function('bench_documents_sum', function(_, args)
  local size = tonumber(args[1])
  return sum_chunks(size, is_flat() and sum_hashes or sum_texts) - size * jobs()
end)

redis.register_function('bench_documents_rewrite', function(_, args)
  redis.call('INCR', JOBS)
  return sum_chunks(tonumber(args[1]), is_flat() and rewrite_hashes or rewrite_texts)
end)

redis.register_function('bench_documents_check', function(_, args)
  local flat, rewrites = is_flat(), jobs()
  local wrong = sum_chunks(tonumber(args[1]), function(keys, first)
    local count = 0
    for index, key in ipairs(keys) do
      local balance = flat and redis.call('HGET', key, 'balance')
        or string.match(redis.call('GET', key) or '', '"balance":(%d+)')
      if tonumber(balance) ~= opening_balance(first + index - 1) + rewrites then
        count = count + 1
      end
    end
    return count
  end)
  if wrong > 0 then
    return { string.format('%d balances do not match %d rewrites', wrong, rewrites) }
  end
  return {}
end)
