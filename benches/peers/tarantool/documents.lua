-- workloads/documents.luau, for Tarantool. A document is a map beside its key, or else flat: a tuple
-- with a column for each member. No job decodes a whole document: a map is reached by a path, and
-- columns by SQL, which is faster for them than a loop in Lua.

bench_documents = {}

local JOBS = 'documents:jobs'
local BALANCE = '[2].balance'
local maps = keyed_space('MAPS', 'tree')
local columns = keyed_space('COLUMNS', 'tree', {
  format = {
    { 'KEY', 'string' },
    { 'ID', 'unsigned' },
    { 'NAME', 'string' },
    { 'EMAIL', 'string' },
    { 'ACTIVE', 'boolean' },
    { 'BALANCE', 'integer' },
    { 'TAGS', 'array' },
    { 'ADDRESS', 'map' },
  },
})

local function opening_balance(id)
  return 1000 + id % 1000
end

local function is_flat()
  return bench.loaded_shape('bench_documents')[3] == 1
end

function bench_documents.load(first, last, _, varied, flat)
  assert(varied == 0 or flat == 0, 'documents with varied names have no columns')
  for id = first, last do
    local key, name, email = string.format('doc:%08d', id), 'User ' .. id, 'user' .. id .. '@example.com'
    local balance, tags = opening_balance(id), { 'new', 'mobile' }
    local address = { city = 'Lisbon', zip = tostring(10000 + id % 90000) }
    if flat == 1 then
      columns:replace({ key, id, name, email, true, balance, tags, address })
    else
      local document = { id = id, name = name, email = email, balance = balance, tags = tags, address = address }
      document[varied == 1 and 'seen_' .. id or 'active'] = true
      maps:replace({ key, document })
    end
  end
end

function bench_documents.sum(size)
  local sum = 0
  if is_flat() then
    sum = assert(box.execute('SELECT SUM(balance) FROM columns')).rows[1][1]
  else
    for _, tuple in maps:pairs() do
      sum = sum + tuple[BALANCE]
    end
  end
  return sum - size * plain_value(JOBS, 0)
end

function bench_documents.rewrite()
  local count = 0
  box.begin()
  if is_flat() then
    count = assert(box.execute('UPDATE columns SET balance = balance + 1')).row_count
  else
    local change = { { '+', BALANCE, 1 } }
    for _, tuple in maps:pairs() do
      maps:update(tuple[1], change)
      count = count + 1
    end
  end
  increment(plain, JOBS, 1)
  box.commit()
  return count
end

function bench_documents.check(size)
  local flat, jobs, id, right = is_flat(), plain_value(JOBS, 0), 0, 0
  for _, tuple in (flat and columns or maps):pairs() do
    if tuple[flat and 'BALANCE' or BALANCE] == opening_balance(id) + jobs then
      right = right + 1
    end
    id = id + 1
  end
  if right ~= size then
    return { string.format('%d balances do not match %d rewrites', size - right, jobs) }
  end
  return {}
end
