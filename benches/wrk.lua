-- Sends the requests of a file in turn. They are apart by form feeds.
-- With a second argument it also counts proper refusals, which costs wrk some time.

local requests, sent, threads = {}, 0, {}
shed = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch("[^\f]+") do
    requests[#requests + 1] = text
  end
  if args[2] then
    response = function(status, headers)
      if status == 503 and headers["retry-after"] then
        shed = shed + 1
      end
    end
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
