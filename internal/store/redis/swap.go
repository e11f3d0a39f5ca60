package redis

import (
	"context"
	"slices"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// rowsPerCall keeps a call, during which Redis serves nobody else, to about a millisecond.
const rowsPerCall = 100

// swapRowsSource replaces each row that is as expected. ARGV has the number of rows, and
// then the meter, the expected row and the new row of each. The reply has for each a 1 if it
// was replaced, a 0 if its key is damaged, and otherwise the stored row.
//
// A call for one row may add to its past, with a second key and further arguments. It leaves
// a damaged day as it is, for a report to name; an error would be mistaken for an outage.
const swapRowsSource = `
local call, try, KEYS, ARGV = redis.call, redis.pcall, KEYS, ARGV
local rows, out = tonumber(ARGV[1]), {}
for i = 1, rows do
	local meter = ARGV[3*i-1]
	local row = try('HGET', KEYS[i], meter) or ''
	if row == ARGV[3*i] then
		call('HSET', KEYS[i], meter, ARGV[3*i+1])
		out[i] = 1
	elseif type(row) == 'string' then
		out[i] = row
	elseif string.find(row.err, 'WRONGTYPE') then
		out[i] = 0
	else
		return row
	end
end
if #KEYS > rows and out[1] == 1 then
	for i = 8, #ARGV, 2 do
		local sum = try('HINCRBY', KEYS[2], ARGV[i], ARGV[i+1])
		if type(sum) == 'table' and not string.find(sum.err, 'not an integer') then return sum end
	end
	if ARGV[5] == '1' then
		for _, field in ipairs(call('HKEYS', KEYS[2])) do
			local start = string.match(field, '^%d+')
			if start and tonumber(start) < tonumber(ARGV[6]) then call('HDEL', KEYS[2], field) end
		end
	end
	call('EXPIRE', KEYS[2], ARGV[7])
end
return out`

var swapRowsHash any = goredis.NewScript(swapRowsSource).Hash()

// A blob is passed to the client by its address, which saves an allocation.
type blob []byte

func (b *blob) MarshalBinary() ([]byte, error) { return *b, nil }

// A swapCall is one call of [swapRowsSource].
type swapCall struct {
	attempts []attempt
	command  *goredis.Cmd
}

// newSwapCall takes as many of attempts, from the first on, as can share a call. A
// row with past usage goes alone, since pruning its past takes as long as many rows.
func (c *Conn) newSwapCall(ctx context.Context, attempts []attempt) swapCall {
	if i := slices.IndexFunc(attempts, func(a attempt) bool { return len(a.past) > 0 }); i >= 0 {
		attempts = attempts[:max(i, 1)]
	}
	first := &attempts[0]
	args := append(make([]any, 0, 4+4*len(attempts)), "evalsha", swapRowsHash, len(attempts))
	if first.sendScript { // and not SCRIPT LOAD, which a hosted service may block
		args[0], args[1] = "eval", swapRowsSource
	}
	for i := range attempts {
		args = append(args, &attempts[i].key)
	}
	if len(first.past) > 0 {
		args[2] = 2
		args = append(args, c.key(pastKind, first.Key.License))
	}
	args = append(args, len(attempts))
	for i := range attempts {
		a := &attempts[i]
		args = append(args, &a.Key.Meter, &a.expected, &a.row)
	}
	command := goredis.NewCmd(ctx, c.appendPast(args, first)...)
	command.SetFirstKeyPos(3)
	return swapCall{attempts, command}
}

func (c *Conn) appendPast(args []any, a *attempt) []any {
	if len(a.past) == 0 {
		return args
	}
	oldest := c.config.Load().Oldest()
	daily := slices.ContainsFunc(a.past, func(p ledger.Past) bool { return p.Period == policy.Day })
	args = append(args, daily, int64(oldest), int64(max(time.Since(oldest.Time()), 0).Seconds())+24*3600)
	for _, p := range a.past {
		args = append(args, strconv.FormatInt(int64(p.Start), 10)+periodLetters[p.Period]+a.Key.Meter+partSuffixes[p.Part], p.Used)
	}
	return args
}

// outcomes returns the reply, or nil if there was none.
func (call swapCall) outcomes() []any {
	outcomes, _ := call.command.Val().([]any)
	return outcomes
}

// settle ends the attempts that the reply decides, and adds the others to again.
func (call swapCall) settle(again []attempt) []attempt {
	for i, outcome := range call.outcomes() {
		a := call.attempts[i]
		stored, collided := outcome.(string)
		switch {
		case outcome == int64(1):
			a.Err, a.Hint = nil, slices.Clone(a.row) // drops the spare capacity
		case !collided:
			a.Err = ledger.ErrDamaged
		case stored == "":
			a.expected = nil
			again = append(again, a)
		default:
			a.expected = blob(stored)
			again = append(again, a)
		}
	}
	return again
}
