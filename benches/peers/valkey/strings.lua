#!lua name=bench_strings
-- workloads/strings.luau, for Valkey.

local function entry(id)
  local key = string.format('str:%08d', id)
  return key, string.rep('some words ', 8) .. key
end

redis.register_function('bench_strings_load', function(_, args)
  for id = tonumber(args[1]), tonumber(args[2]) do
    redis.call('SET', entry(id))
  end
end)

redis.register_function('bench_strings_check', function(_, args)
  for id = 0, args[1] - 1 do
    local key, value = entry(id)
    if redis.call('GET', key) ~= value then
      return { key .. ' is missing, or holds another string' }
    end
  end
  return {}
end)
