-- Posts the bodies in a file, one a line, with a new random UUID for each placeholder.
-- It stops sending before wrk stops reading, so every request sent has its answer counted.
-- Arguments: the file, the seconds to send for, a seed.

local ffi = require("ffi")
ffi.cdef("typedef struct { long sec, usec; } moment; int gettimeofday(moment *, void *);")
local clock = ffi.new("moment")
local random = math.random
local templates, threads, turn, stop_at = {}, {}, 0, nil

local function now()
  ffi.C.gettimeofday(clock, nil)
  return tonumber(clock.sec) + tonumber(clock.usec) / 1e6
end

local function uuid()
  return string.format("%08x-%04x-4%03x-a%03x-%06x%06x", random(0, 0x7fffffff) * 2,
    random(0, 0xffff), random(0, 0xfff), random(0, 0xfff), random(0, 0xffffff), random(0, 0xffffff))
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  for line in io.lines(args[1]) do
    local parts = {}
    for text in line:gmatch("[^@]+") do
      if text ~= "-" then
        table.insert(parts, text)
        table.insert(parts, "")
      end
    end
    table.remove(parts)
    table.insert(templates, parts)
  end
  math.randomseed(tonumber(args[3]))
  acknowledged, refused, began = 0, 0, now()
  stop_at = began + tonumber(args[2])
end

function delay()
  return now() < stop_at and 0 or 3600000
end

function request()
  turn = turn % #templates + 1
  local parts = templates[turn]
  for place = 2, #parts, 2 do
    parts[place] = uuid()
  end
  return wrk.format("POST", nil, nil, table.concat(parts))
end

function response(status)
  if status < 300 then acknowledged = acknowledged + 1 else refused = refused + 1 end
  ended = now()
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  print(string.format('{"acknowledged": %d, "failed": %d, "seconds": %f, "p99_ms": %f}',
    thread:get("acknowledged"),
    thread:get("refused") + errors.connect + errors.read + errors.write,
    thread:get("ended") - thread:get("began"), latency:percentile(99) / 1000))
end
