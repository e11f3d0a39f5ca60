-- Has wrk send the first `count` keys of a file in turn, from line `at` on.
-- The keys have one length.
local file, count, at, before, after, only, thread

-- How many keys were taken. Some of them have no answer when wrk stops.
taken = 0

function setup(t) thread = t end

function init(args)
  file, count, at = assert(io.open(args[1])), tonumber(args[2]), tonumber(args[3])
  local first = file:read("*l")
  file:seek("set", at * (#first + 1))
  before, after = wrk.format(nil, nil, {Authorization = "Bearer KEY"}):match("^(.*)KEY(.*)$")
  only = count == 1 and before .. first .. after
end

function request()
  if only then return only end
  if at == count then at = file:seek("set", 0) end
  at, taken = at + 1, taken + 1
  return before .. file:read("*l") .. after
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("taken=%d answers=%d failures=%d micros=%d p99=%d\n", thread:get("taken"), summary.requests,
    e.connect + e.read + e.write + e.status + e.timeout, summary.duration, latency:percentile(99)))
end
