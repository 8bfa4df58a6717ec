-- Writes a record if its version is the expected one, and announces it. KEYS[2] is given only for a
-- record in the common hash, and lists whose each of those is.
local merchant, expected, sealed, channel, app = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]

-- A version is the first 32 bytes, padded with zeros; no record has the empty version.
local old = redis.call('HGET', KEYS[1], merchant)
local version = old and string.sub(old .. string.rep('\0', 32), 1, 32) or ''
if version ~= expected then
  return 0
end
redis.call('HSET', KEYS[1], merchant, sealed)
if KEYS[2] then
  redis.call('HSET', KEYS[2], merchant, app)
end
-- The mark keeps a record in an app's own hash from passing for the common one.
redis.call('PUBLISH', channel, (KEYS[2] and '' or '@') .. merchant .. ':' .. sealed)
return 1
