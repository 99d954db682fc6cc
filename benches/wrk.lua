-- Sends the requests of a file in turn. They are apart by form feeds. A second argument is a mode:
--   refusals      counts proper refusals
--   collect FILE  writes each answer's access token to FILE
--   refresh       sends each request once, and again with the refresh token that its answer has
--   pace RATE     keeps to a schedule of RATE requests a second

local ffi = require("ffi")
ffi.cdef("int clock_gettime(int clock, long time[2]);")

local requests, sent, threads = {}, 0, {}
shed = 0

local function milliseconds()
  local monotonic, time = 1, ffi.new("long[2]")
  ffi.C.clock_gettime(monotonic, time)
  return tonumber(time[0]) * 1e3 + tonumber(time[1]) / 1e6
end

local modes = {}

function modes.refusals()
  response = function(status, headers)
    if status == 503 and headers["retry-after"] then
      shed = shed + 1
    end
  end
end

function modes.collect(path)
  local file = assert(io.open(path, "w"))
  response = function(_, _, body)
    file:write(body:match('"access_token":"([^"]+)"'), "\n")
    file:flush()
  end
end

function modes.refresh()
  local head, form = requests[1]:match("^(.*Content%-Length: )%d+\r\n\r\n(.*refresh_token=)")
  request = function()
    return table.remove(requests, 1)
  end
  response = function(_, _, answer)
    local body = form .. answer:match('"refresh_token":"([^"]+)"')
    table.insert(requests, head .. #body .. "\r\n\r\n" .. body)
  end
end

function modes.pace(rate)
  local next_at
  -- A collection among a million requests would count as the server's latency.
  collectgarbage("stop")
  delay = function()
    local now = milliseconds()
    next_at = (next_at or now) + 1e3 / rate
    return math.max(0, math.floor(next_at - now))
  end
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("[^\f]+") do
    requests[#requests + 1] = text
  end
  if args[2] then
    modes[args[2]](args[3])
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"answered":%d,"seconds":%f,"refused":%d,"shed":%d,"lost":%d,"p99_ms":%f}',
    summary.requests, summary.duration / 1e6, errors.status, threads[1]:get("shed"),
    errors.connect + errors.read + errors.write + errors.timeout, latency:percentile(99) / 1e3
  ))
end
