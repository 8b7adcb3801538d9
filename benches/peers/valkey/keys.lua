#!lua name=bench_keys
-- The loading and the check of workloads/keys.luau, for Valkey.

local function key(id)
  return string.format('key:%08d', id)
end

redis.register_function('bench_keys_load', function(_, args)
  for id = tonumber(args[1]), tonumber(args[2]) do
    redis.call('SET', key(id), id)
  end
end)

redis.register_function('bench_keys_check', function(_, args)
  local size = tonumber(args[1])
  for id = 0, size - 1 do
    local value = redis.call('GET', key(id))
    if not value or value % size ~= id then
      return { key(id) .. " is missing, or holds another key's value" }
    end
  end
  return {}
end)
