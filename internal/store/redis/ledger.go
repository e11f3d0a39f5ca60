package redis

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A license has two hashes. "usage" maps each meter to its row. "past" maps
// "<first hour><h or d><meter><part>" to the units used in that hour or day.
const usageKind, pastKind = "usage", "past"

var periodLetters = [...]string{policy.Hour: "h", policy.Day: "d"}

// partSuffixes make the names of meters that have no row, so the first release passes over them.
var partSuffixes = [ledger.Parts]string{ledger.FromCredit: " credit", ledger.Overage: " overage"}

// An attempt is one try at a change.
type attempt struct {
	*ledger.Change
	// key names the hash that has the row.
	key string
	// expected is what Redis is thought to hold.
	expected, row blob
	past          []ledger.Past
	// sendScript is set once the row's server has said that it lacks the script.
	sendScript bool
}

var errContended = errors.New("other nodes keep changing the license's row")

// Update implements [ledger.Store]. A change's Hint is the row as it was last
// written, which saves reading it, and restores it if Redis has lost it.
func (c *Conn) Update(ctx context.Context, changes []*ledger.Change) {
	const rounds = 100
	attempts := make([]attempt, len(changes))
	for i, change := range changes {
		attempts[i] = attempt{Change: change, key: c.key(usageKind, change.Key.License), expected: change.Hint}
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
func (c *Conn) try(ctx context.Context, client goredis.UniversalClient, attempts []attempt) (again []attempt, failure error) {
	attempts = applyAll(attempts)
	size := rowsPerCall
	if _, cluster := client.(*goredis.ClusterClient); cluster || c.oneSlotPerCall.Load() {
		size = 1
	}
	pipe := client.Pipeline()
	var calls []swapCall
	for len(attempts) > 0 {
		call := c.newSwapCall(ctx, attempts[:min(size, len(attempts))])
		_ = pipe.Process(ctx, call.command) // it only queues
		calls = append(calls, call)
		attempts = attempts[len(call.attempts):]
	}
	_, sendErr := pipe.Exec(ctx)
	for _, call := range calls {
		switch err := call.command.Err(); {
		case goredis.HasErrorPrefix(err, "NOSCRIPT"):
			for i := range call.attempts {
				call.attempts[i].sendScript = true
			}
		case goredis.HasErrorPrefix(err, "CROSSSLOT") && len(call.attempts) > 1:
			c.oneSlotPerCall.Store(true)
		case goredis.HasErrorPrefix(err, "WRONGTYPE"): // the past of a call's only row
			call.attempts[0].Err = ledger.ErrDamaged
			continue
		case err != nil:
			failure = err
		case len(call.outcomes()) != len(call.attempts):
			failure = errors.Join(errors.New("no reply"), sendErr)
		default:
			again = call.settle(again)
			continue
		}
		again = append(again, call.attempts...)
	}
	return again, failure
}

// applyAll works out the new rows, and returns the attempts that have one.
func applyAll(attempts []attempt) []attempt {
	applied := attempts[:0]
	for _, a := range attempts {
		base := a.expected
		if base == nil {
			base = a.Hint
		}
		a.row, a.past, a.Err = a.Apply(base)
		if a.Err != nil {
			a.Hint = nil
			continue
		}
		a.Err = errContended // until it is stored
		applied = append(applied, a)
	}
	return applied
}

// Row implements [ledger.Store].
func (c *Conn) Row(ctx context.Context, key ledger.Key) ([]byte, error) {
	return c.get(ctx, func(ctx context.Context, client goredis.UniversalClient) *goredis.StringCmd {
		return client.HGet(ctx, c.key(usageKind, key.License), key.Meter)
	})
}
