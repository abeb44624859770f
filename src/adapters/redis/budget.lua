-- The calls of `BudgetKeys`. KEYS[1] is the budget's hash, and ARGV[1] names the call.
-- A field holds the time of its writing in milliseconds, a space, and the record's value.
local hash, call = KEYS[1], ARGV[1]

-- What another run of the server wrote came from a file or by replication, and may be out of date.
local info = redis.pcall('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
local writer = redis.call('HGET', hash, '#server')
if run and writer ~= run then
  if writer then redis.call('DEL', hash) end
  redis.call('HSET', hash, '#server', run)
end

local time = redis.call('TIME')
local stamp = time[1] .. string.format('%03d ', math.floor(time[2] / 1000))

if call == 'set_and_get' then -- value, key, other keys
  redis.call('HSET', hash, ARGV[3], stamp .. ARGV[2])
  return redis.call('HMGET', hash, unpack(ARGV, 3))
elseif call == 'compare_and_set' then -- pairs of a key and '=value' or '': the first is compared
  local field = redis.call('HGET', hash, ARGV[2])
  local found = field and '=' .. (string.match(field, '^%d+ (.*)$') or field) or ''
  if found ~= ARGV[3] then return 0 end
  for i = 4, #ARGV, 2 do
    if ARGV[i + 1] == '' then
      redis.call('HDEL', hash, ARGV[i])
    else
      redis.call('HSET', hash, ARGV[i], stamp .. string.sub(ARGV[i + 1], 2))
    end
  end
  return 1
end
