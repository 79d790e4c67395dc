-- wrk script: one tools/call for each token in turn, with every reply checked.
local requests, at, expected, threads = {}, 0, nil, {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  expected = args[3]
  for token in io.lines(args[1]) do
    local headers = {
      ["Authorization"] = "Bearer " .. token,
      ["Content-Type"] = "application/json",
      ["Accept"] = "application/json, text/event-stream",
      ["MCP-Protocol-Version"] = "2025-11-25",
      ["Mcp-Session-Id"] = args[4],
    }
    table.insert(requests, wrk.format("POST", "/mcp", headers, args[2]))
  end
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function response(status, _, body)
  if status ~= 200 or body ~= expected then wrong = wrong + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("%d %d %d %d", summary.requests, failed, latency:percentile(50), latency:percentile(99)))
end
