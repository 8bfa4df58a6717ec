-- Writes a record if its stamp is the expected one, and announces it.
local merchant, expected, sealed, channel = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

-- A stamp is the first 32 bytes, padded with zeros; no record has the empty stamp.
local old = redis.call('HGET', KEYS[1], merchant)
local stamp = old and string.sub(old .. string.rep('\0', 32), 1, 32) or ''
if stamp ~= expected then
  return 0
end
redis.call('HSET', KEYS[1], merchant, sealed)
redis.call('PUBLISH', channel, merchant .. ':' .. sealed)
return 1
