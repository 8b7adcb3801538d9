-- The loading and the check of workloads/keys.luau, for Tarantool.

bench_keys = {}

local function key(id)
  return string.format('key:%08d', id)
end

function bench_keys.load(first, last)
  for id = first, last do
    plain:replace({ key(id), id })
  end
end

function bench_keys.check(size)
  for id = 0, size - 1 do
    local value = plain_value(key(id))
    if not value or value % size ~= id then
      return { key(id) .. " is missing, or holds another key's value" }
    end
  end
  return {}
end
