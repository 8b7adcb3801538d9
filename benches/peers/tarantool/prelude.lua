-- What precedes each of the other files.

local KEY_AND_INTEGER = { { 'KEY', 'string' }, { 'VALUE', 'integer' } }

-- A space whose first field is its key. A hash is faster to look up, and a tree to scan.
local function keyed_space(name, index_type, options)
  local space = box.space[name]
  if not space then
    space = box.schema.space.create(name, options)
    space:create_index('key', { type = index_type, parts = { 1, 'string' } })
  end
  return space
end

-- The generator's gets and puts name this space by its number.
local plain = keyed_space('PLAIN', 'hash', { id = 1000 })

local function plain_value(key, default)
  local tuple = plain:get(key)
  return tuple and tuple[2] or default
end

local function increment(space, key, amount)
  space:upsert({ key, amount }, { { '+', 2, amount } })
end

bench = {}

-- The shape in which a module's data was loaded, or an empty list.
function bench.loaded_shape(module)
  return plain_value('bench:loaded:' .. module, {})
end

function bench.mark_loaded(module, shape)
  plain:replace({ 'bench:loaded:' .. module, shape })
  -- The loading's garbage is no part of the data's memory.
  collectgarbage()
end

