package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A collection is three keys in one slot: a hash of its items, a sorted set of
// their keys, and a stream of the latest changed keys. The 1 is their format.
type collection struct {
	*Conn
	name string
	keys []string
}

// Collection implements [store.Backend].
func (c *Conn) Collection(name string) store.Collection {
	return collection{c, name, []string{c.key("items1", name), c.key("index1", name), c.key("changes1", name)}}
}

func (c collection) Get(ctx context.Context, key string) ([]byte, error) {
	return c.get(ctx, func(ctx context.Context, client goredis.UniversalClient) *goredis.StringCmd {
		return client.HGet(ctx, c.keys[0], key)
	})
}

func (c collection) GetAll(ctx context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	if len(keys) == 0 {
		return values, nil
	}
	return values, c.call(ctx, c.batchTimeout(len(keys)), func(ctx context.Context, client goredis.UniversalClient) error {
		reply, err := client.HMGet(ctx, c.keys[0], keys...).Result()
		for i, value := range reply {
			if text, _ := value.(string); text != "" {
				values[i] = []byte(text)
			}
		}
		return err
	})
}

// batchTimeout is short for a few keys, since a request may be waiting.
func (c collection) batchTimeout(keys int) time.Duration {
	return c.Timeout() + time.Duration(keys)*2*time.Millisecond
}

// notAllowed keeps an account from before collections from counting as an outage.
func notAllowed(err error) error {
	if err != nil && deniedText.MatchString(err.Error()) {
		return fmt.Errorf("%w: %w", store.ErrNotAllowed, err)
	}
	return err
}

// A refusal within a script has no prefix of its own, and its words depend on the version.
var deniedText = regexp.MustCompile(`^NOPERM |ACL failure|can't run this command`)

// listScript passes over a key whose item is gone, as after an eviction.
var listScript = goredis.NewScript(`
local out, after, wanted = {}, ARGV[1], tonumber(ARGV[2])
while wanted > 0 do
	local keys = redis.call('ZRANGEBYLEX', KEYS[2], '(' .. after, '+', 'LIMIT', 0, wanted)
	if #keys == 0 then break end
	for _, key in ipairs(keys) do
		local value = redis.call('HGET', KEYS[1], key)
		if value then
			table.insert(out, key)
			table.insert(out, value)
			wanted = wanted - 1
		end
	end
	after = keys[#keys]
end
return out`)

// List and Watch write nothing, so they work on a Redis that is down only for writes.
func (c collection) List(ctx context.Context, after string, limit int) (items []store.Item, err error) {
	err = c.callEvenIfDown(ctx, bulkTimeout, func(ctx context.Context, client goredis.UniversalClient) error {
		reply, err := listScript.Run(ctx, client, c.keys, after, min(limit, math.MaxInt32)).StringSlice()
		for pair := range slices.Chunk(reply, 2) {
			items = append(items, store.Item{Key: pair[0], Value: []byte(pair[1])})
		}
		return notAllowed(err)
	})
	return items, err
}

// swapScript writes the index first: Redis does not roll a script back, and an
// older account may lack the commands for it. KEYS[4] marks the call as made. A Cluster
// client resends a call whose reply is lost, which would take its own write for a conflict.
var swapScript = goredis.NewScript(`
if redis.call('EXISTS', KEYS[4]) == 1 then return 1 end
for i = 1, #ARGV, 3 do
	if (redis.call('HGET', KEYS[1], ARGV[i]) or '') ~= ARGV[i+1] then return 0 end
end
local last = redis.call('XREVRANGE', KEYS[3], '+', '-', 'COUNT', 1)[1]
local previous = last and last[1] or '0-0'
for i = 1, #ARGV, 3 do
	if ARGV[i+2] == '' then
		redis.call('ZREM', KEYS[2], ARGV[i])
		redis.call('HDEL', KEYS[1], ARGV[i])
	else
		redis.call('ZADD', KEYS[2], 0, ARGV[i])
		redis.call('HSET', KEYS[1], ARGV[i], ARGV[i+2])
	end
	previous = redis.call('XADD', KEYS[3], 'MAXLEN', '~', 1000, '*', 'previous', previous, 'event', ARGV[i])
end
redis.call('SET', KEYS[4], '', 'EX', 60)
return 1`)

func (c collection) CompareAndSwap(ctx context.Context, swaps ...store.Swap) (swapped bool, err error) {
	var args []any
	for _, s := range swaps {
		args = append(args, s.Key, s.Old, s.New)
	}
	keys := append(slices.Clip(c.keys), c.key("swapped1", c.name)+rand.Text())
	err = c.call(ctx, c.batchTimeout(len(swaps)), func(ctx context.Context, client goredis.UniversalClient) error {
		swapped, err = swapScript.Run(ctx, client, keys, args...).Bool()
		return notAllowed(err)
	})
	return swapped, err
}

func (c collection) Watch(ctx context.Context, changed func(string) error) error {
	for cursor := ""; ctx.Err() == nil; {
		keys, next, err := c.changes(ctx, cursor)
		switch {
		case c.closed.Load():
			return store.ErrClosed
		case errors.Is(err, ledger.ErrDamaged), errors.Is(err, store.ErrNotAllowed):
			return err
		case err != nil:
			pause(ctx)
			continue
		}
		for _, key := range keys {
			if err := changed(key); err != nil {
				return err
			}
		}
		cursor = next
	}
	return ctx.Err()
}

// changes waits a moment for the keys that have changed since cursor, which is ""
// at first. It reads the stream's end before it waits: if that is not cursor and
// yet nothing follows cursor, Redis has lost writes.
func (c collection) changes(ctx context.Context, cursor string) (keys []string, next string, err error) {
	last := noEvent
	err = c.callEvenIfDown(ctx, c.config.Load().probeTimeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		newest, err := client.XRevRangeN(ctx, c.keys[2], "+", "-", 1).Result()
		if len(newest) > 0 {
			last = newest[0].ID
		}
		return notAllowed(err)
	})
	if err == nil && cursor != "" {
		keys, cursor, err = c.readStream(ctx, c.keys[2], cursor)
	}
	if errors.Is(err, errGap) || err == nil && keys == nil && cursor != last {
		return []string{store.AnyKey}, last, nil
	}
	return keys, cursor, err
}
