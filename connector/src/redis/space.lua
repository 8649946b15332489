-- The tuple space. Call it with no keys and one of:
--
--   write SPACE TOPIC MILLISECONDS PAYLOAD [WRITER SEQUENCE KEEP_MILLISECONDS]
--   read|take SPACE TEMPLATE MILLISECONDS [TAG CHANNEL]
--   cancel SPACE TEMPLATE read|take TAG CHANNEL
--   wipe SPACE [WRITER]
--
-- A lifetime or timeout of -1 is unlimited. A tuple is returned as "LIFETIME LENGTH TOPICPAYLOAD",
-- and pushed to a waiter's channel with "TAG " before that.
local operation, space, name = ARGV[1], ARGV[2] .. ':', ARGV[3]
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local topics, templates = space .. 'topics', space .. 'templates'

local function matches(template, topic)
  local next_level = string.gmatch(topic .. '/', '([^/]*)/')
  for wanted in string.gmatch(template .. '/', '([^/]*)/') do
    if wanted == '#' then return true end
    local level = next_level()
    if not level or (wanted ~= '+' and wanted ~= level) then return false end
  end
  return next_level() == nil
end

-- Runs a command that adds to a key, and lets the key live for as long as the addition.
local function add(milliseconds, command, key, ...)
  local left = redis.call('PTTL', key)
  redis.call(command, key, ...)
  if milliseconds < 0 then
    redis.call('PERSIST', key)
  elseif left ~= -1 and left <= milliseconds then
    redis.call('PEXPIRE', key, string.format('%d', milliseconds + 1000))
  end
end

local function describe(lifetime, topic, payload)
  return string.format('%d %d ', lifetime, #topic) .. topic .. payload
end

-- Drops a topic's expired tuples from its head, and files the topic under its oldest live one.
local function settle(topic)
  local key = space .. 'tuples:' .. topic
  while true do
    local entry = redis.call('LINDEX', key, 0)
    if not entry then
      redis.call('ZREM', topics, topic)
      return nil
    end
    local order, deadline, start = string.match(entry, '^(%d+) (%-?%d+) ()')
    deadline = tonumber(deadline)
    if deadline < 0 or deadline >= now then
      redis.call('ZADD', topics, order, topic)
      return order, deadline < 0 and -1 or deadline - now, string.sub(entry, start)
    end
    redis.call('LPOP', key)
  end
end

-- The topic of the oldest live tuple that matches.
local function oldest(template)
  if not string.find(template, '[+#]') then return template end
  local rank = 0
  while true do
    local found = redis.call('ZRANGE', topics, rank, rank, 'WITHSCORES')
    if not found[1] then return nil end
    if not matches(template, found[1]) then
      rank = rank + 1
    elseif tonumber(settle(found[1]) or -1) == tonumber(found[2]) then
      return found[1]
    end
  end
end

-- Whether the waiter was still connected.
local function push(waiter, tuple)
  local tag, channel = string.match(waiter, '^(%d+) (.*)$')
  return redis.call('PUBLISH', channel, tag .. ' ' .. tuple) > 0
end

-- Gives a copy to every waiting reader, and the tuple to the taker that has waited longest.
local function offer(topic, tuple)
  local wanted = {topic}
  for _, template in ipairs(redis.call('SMEMBERS', templates)) do
    if matches(template, topic) then
      if redis.call('EXISTS', space .. 'read:' .. template, space .. 'take:' .. template) == 0 then
        redis.call('SREM', templates, template)
      else
        table.insert(wanted, template)
      end
    end
  end
  for _, template in ipairs(wanted) do
    local key = space .. 'read:' .. template
    for _, waiter in ipairs(redis.call('ZRANGE', key, 0, -1)) do push(waiter, tuple) end
    redis.call('DEL', key)
  end
  while true do
    local best, best_key
    for _, template in ipairs(wanted) do
      local key = space .. 'take:' .. template
      local first = redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')
      if first[1] and (not best or tonumber(first[2]) < tonumber(best[2])) then
        best, best_key = first, key
      end
    end
    if not best then return false end
    redis.call('ZREM', best_key, best[1])
    if push(best[1], tuple) then return true end
  end
end

if operation == 'write' then
  local lifetime, payload, writer = tonumber(ARGV[4]), ARGV[5], ARGV[6]
  if writer then
    -- A write that is sent again after a reconnect must not make a second tuple.
    local key = space .. 'writer:' .. writer
    if tonumber(redis.call('GET', key) or 0) >= tonumber(ARGV[7]) then return 1 end
    redis.call('SET', key, ARGV[7], 'PX', ARGV[8])
  end
  if not offer(name, describe(lifetime, name, payload)) and lifetime ~= 0 then
    local order = redis.call('INCR', space .. 'order')
    local head = string.format('%d %d ', order, lifetime < 0 and -1 or now + lifetime)
    add(lifetime, 'RPUSH', space .. 'tuples:' .. name, head .. payload)
    settle(name)
  end
  return 1
elseif operation == 'read' or operation == 'take' then
  local topic = oldest(name)
  if topic then
    local order, lifetime, payload = settle(topic)
    if order then
      if operation == 'take' then
        redis.call('LPOP', space .. 'tuples:' .. topic)
        settle(topic)
      end
      return describe(lifetime, topic, payload)
    end
  end
  if ARGV[5] then
    local order = redis.call('INCR', space .. 'order')
    add(tonumber(ARGV[4]), 'ZADD', space .. operation .. ':' .. name, order, ARGV[5] .. ' ' .. ARGV[6])
    if string.find(name, '[+#]') then redis.call('SADD', templates, name) end
  end
  return false
elseif operation == 'cancel' then
  return redis.call('ZREM', space .. ARGV[4] .. ':' .. name, ARGV[5] .. ' ' .. ARGV[6])
elseif operation == 'wipe' then
  for _, topic in ipairs(redis.call('ZRANGE', topics, 0, -1)) do
    redis.call('DEL', space .. 'tuples:' .. topic)
  end
  if name then redis.call('DEL', space .. 'writer:' .. name) end
  return redis.call('DEL', topics, templates, space .. 'order')
end
return redis.error_reply('ERR unknown operation')
