-- workloads/strings.luau, for Tarantool.

bench_strings = {}

local FILLING = string.rep('some words ', 8)

function bench_strings.load(first, last)
  for id = first, last do
    local key = string.format('str:%08d', id)
    plain:replace({ key, FILLING .. key })
  end
end

function bench_strings.check(size)
  for id = 0, size - 1 do
    local key = string.format('str:%08d', id)
    if plain_value(key) ~= FILLING .. key then
      return { key .. ' is missing, or holds another string' }
    end
  end
  return {}
end
