-- Writes a record if its version is the expected one, and announces it.
local merchant, expected, sealed, channel = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

-- A version is the first 32 bytes, padded with zeros; no record has the empty version.
local old = redis.call('HGET', KEYS[1], merchant)
local version = old and string.sub(old .. string.rep('\0', 32), 1, 32) or ''
if version ~= expected then
  return 0
end
redis.call('HSET', KEYS[1], merchant, sealed)
redis.call('PUBLISH', channel, merchant .. ':' .. sealed)
return 1
