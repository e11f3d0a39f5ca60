package redis

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A license has two hashes. "usage" maps each meter to its row. "past" maps
// "<first hour><h or d><meter>" to the units used in that hour or day.
const usageKind, pastKind = "usage", "past"

var periodLetters = [...]string{policy.Hour: "h", policy.Day: "d"}

// swapRowScript replaces a row if it is as expected, and otherwise returns it. It leaves
// a damaged day as it is, for a report to name; an error would be mistaken for an outage.
var swapRowScript = goredis.NewScript(`
local row = redis.call('HGET', KEYS[1], ARGV[1]) or ''
if row ~= ARGV[2] then return row end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
if #ARGV > 3 then
	for i = 7, #ARGV, 2 do
		local sum = redis.pcall('HINCRBY', KEYS[2], ARGV[i], ARGV[i+1])
		if type(sum) == 'table' and not string.find(sum.err, 'not an integer') then return sum end
	end
	if ARGV[4] == '1' then
		for _, field in ipairs(redis.call('HKEYS', KEYS[2])) do
			local start = string.match(field, '^%d+')
			if start and tonumber(start) < tonumber(ARGV[5]) then redis.call('HDEL', KEYS[2], field) end
		end
	end
	redis.call('EXPIRE', KEYS[2], ARGV[6])
end
return 1`)

// An attempt is one try at a change.
type attempt struct {
	*ledger.Change
	// expected is what Redis is thought to hold.
	expected, row []byte
	reply         *goredis.Cmd
	// sendScript is set once the row's server has said that it lacks the script.
	sendScript bool
}

var errContended = errors.New("other nodes keep changing the license's row")

// Update implements [ledger.Store]. A change's Hint is the row as it was last
// written, which saves reading it, and restores it if Redis has lost it.
func (c *Conn) Update(ctx context.Context, changes []*ledger.Change) {
	const rounds = 100
	attempts := make([]*attempt, len(changes))
	for i, change := range changes {
		attempts[i] = &attempt{Change: change, expected: change.Hint}
	}
	for round := 0; len(attempts) > 0 && round < rounds; round++ {
		if round > 3 { // nodes that collide in step would go on colliding
			time.Sleep(rand.N(time.Millisecond))
		}
		limit := c.Timeout() + time.Duration(len(attempts))*time.Millisecond/2
		err := c.call(ctx, limit, func(ctx context.Context, client goredis.UniversalClient) (err error) {
			attempts, err = c.try(ctx, client, attempts)
			return err
		})
		if err != nil {
			for _, a := range attempts {
				a.Err = err
			}
			return
		}
	}
}

// try sends all attempts together, and returns those that are still to be made.
func (c *Conn) try(ctx context.Context, client goredis.UniversalClient, attempts []*attempt) (again []*attempt, failure error) {
	pipe := client.Pipeline()
	for _, a := range attempts {
		base := a.expected
		if base == nil {
			base = a.Hint
		}
		var past []ledger.Past
		a.row, past, a.Err = a.Apply(base)
		if a.Err != nil {
			a.reply, a.Hint = nil, nil
			continue
		}
		keys := []string{c.key(usageKind, a.Key.License), c.key(pastKind, a.Key.License)}
		run := swapRowScript.EvalSha
		if a.sendScript { // and not SCRIPT LOAD, which a hosted service may block
			run = swapRowScript.Eval
		}
		a.reply = run(ctx, pipe, keys, c.swapArgs(a, past)...)
	}
	_, sendErr := pipe.Exec(ctx)
	for _, a := range attempts {
		if a.reply == nil {
			continue
		}
		value, err := a.reply.Result()
		stored, collided := value.(string)
		a.Err = errContended
		switch {
		case goredis.HasErrorPrefix(err, "NOSCRIPT"):
			a.sendScript = true
		case goredis.HasErrorPrefix(err, "WRONGTYPE"):
			a.Err = ledger.ErrDamaged
			continue
		case err != nil:
			failure = err
		case value == nil:
			failure = errors.Join(errors.New("no reply"), sendErr)
		case !collided:
			a.Err, a.Hint = nil, slices.Clone(a.row) // drops the spare capacity
			continue
		case stored == "":
			a.expected = nil
		default:
			a.expected = []byte(stored)
		}
		again = append(again, a)
	}
	return again, failure
}

func (c *Conn) swapArgs(a *attempt, past []ledger.Past) []any {
	args := []any{a.Key.Meter, a.expected, a.row}
	if len(past) == 0 {
		return args
	}
	oldest := c.config.Load().Oldest()
	daily := slices.ContainsFunc(past, func(p ledger.Past) bool { return p.Period == policy.Day })
	args = append(args, daily, int64(oldest), int64(max(time.Since(oldest.Time()), 0).Seconds())+24*3600)
	for _, p := range past {
		args = append(args, strconv.FormatInt(int64(p.Start), 10)+periodLetters[p.Period]+a.Key.Meter, p.Used)
	}
	return args
}

// Row implements [ledger.Store].
func (c *Conn) Row(ctx context.Context, key ledger.Key) ([]byte, error) {
	return c.get(ctx, func(ctx context.Context, client goredis.UniversalClient) *goredis.StringCmd {
		return client.HGet(ctx, c.key(usageKind, key.License), key.Meter)
	})
}
