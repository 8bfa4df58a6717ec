-- Keeps a slow call's slots, which would otherwise be taken for a dead replica's.
local id = ARGV[1]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for scope = 0, 1 do
  local flight = KEYS[scope * 3 + 2]
  redis.call('ZADD', flight, 'XX', now + 10000, id)
  redis.call('PEXPIRE', flight, 20000)
end
return {}
