package redis

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// The fleet's own keys share one slot. "state" is a hash of the format, the
// generation and the id of the last event. "revocations" is the full list,
// and "events" is a stream of the latest changes, each naming the one before.
func (c *Conn) fleetKeys() []string {
	return []string{c.key("state", "fleet"), c.key("events", "fleet"), c.key("revocations", "fleet"), c.key("nodes", "fleet")}
}

// An event is what one node tells the others.
type event struct {
	Revocations []revocation.Entry `json:"revocations,omitempty"`
	// Recalls name rows whose spare units are needed.
	Recalls []string `json:"recalls,omitempty"`
}

// A revocation's value is its Unix microseconds in 17 digits, 1 for revoked or
// 0 for restored, and the origin. So the later of two is the greater.
const stampSize = 18

var publishScript = goredis.NewScript(`
for i = 2, #ARGV, 2 do
	local old = redis.call('HGET', KEYS[3], ARGV[i]) or ''
	if string.sub(ARGV[i+1], 1, 18) > string.sub(old, 1, 18) then redis.call('HSET', KEYS[3], ARGV[i], ARGV[i+1]) end
end
local previous = redis.call('HGET', KEYS[1], 'last') or '0-0'
local id = redis.call('XADD', KEYS[2], 'MAXLEN', '~', 1000, '*', 'previous', previous, 'event', ARGV[1])
return redis.call('HSET', KEYS[1], 'last', id)`)

func (c *Conn) publish(ctx context.Context, e event) error {
	text, err := json.Marshal(e)
	if err != nil {
		return err
	}
	args := []any{text}
	for _, r := range e.Revocations {
		state := 0
		if r.Revoked {
			state = 1
		}
		args = append(args, r.ID, fmt.Sprintf("%017d%d%s", r.At.UnixMicro(), state, r.Origin))
	}
	return c.call(ctx, bulkTimeout, func(ctx context.Context, client goredis.UniversalClient) error {
		return publishScript.Run(ctx, client, c.fleetKeys(), args...).Err()
	})
}

// PutRevocations implements [revocation.Store], and tells all nodes.
func (c *Conn) PutRevocations(ctx context.Context, entries []revocation.Entry) error {
	for batch := range slices.Chunk(entries, 500) {
		if err := c.publish(ctx, event{Revocations: batch}); err != nil {
			return err
		}
	}
	return nil
}

var deleteScript = goredis.NewScript(`
for i = 1, #ARGV, 2 do
	if string.sub(redis.call('HGET', KEYS[3], ARGV[i]) or '', 1, 17) <= ARGV[i+1] then redis.call('HDEL', KEYS[3], ARGV[i]) end
end
return 0`)

// DeleteRevocations implements [revocation.Store].
func (c *Conn) DeleteRevocations(ctx context.Context, entries []revocation.Entry) error {
	for batch := range slices.Chunk(entries, 500) {
		var args []any
		for _, e := range batch {
			args = append(args, e.ID, fmt.Sprintf("%017d", e.At.UnixMicro()))
		}
		err := c.call(ctx, bulkTimeout, func(ctx context.Context, client goredis.UniversalClient) error {
			return deleteScript.Run(ctx, client, c.fleetKeys(), args...).Err()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Revocations implements [revocation.Store].
func (c *Conn) Revocations(ctx context.Context, visit func(revocation.Entry)) error {
	s, err := c.snapshot(ctx)
	if err != nil {
		return err
	}
	for _, e := range s.entries {
		visit(e)
	}
	return nil
}

// A snapshot is all of the fleet's revocations.
type snapshot struct {
	entries map[string]revocation.Entry
	// lastEvent is where to start reading the stream.
	lastEvent string
	// generation is "" if no node has written to this Redis yet.
	generation string
}

// snapshot writes nothing, so it works on a Redis that is down only for writes, as a full one is.
func (c *Conn) snapshot(ctx context.Context) (snapshot, error) {
	s, keys := snapshot{entries: map[string]revocation.Entry{}}, c.fleetKeys()
	err := c.callEvenIfDown(ctx, c.config.Load().probeTimeout(), func(ctx context.Context, client goredis.UniversalClient) error {
		state, err := client.HMGet(ctx, keys[0], "format", "generation", "last").Result()
		if err != nil {
			return err
		}
		s.generation, _ = state[1].(string)
		last, _ := state[2].(string)
		s.lastEvent = cmp.Or(last, noEvent)
		if stored, ok := state[0].(string); ok {
			return checkFormat(stored)
		}
		return nil
	})
	if err != nil {
		return s, err
	}
	return s, c.callEvenIfDown(ctx, time.Minute, func(ctx context.Context, client goredis.UniversalClient) error {
		fields := client.HScan(ctx, keys[2], 0, "", 5000).Iterator()
		var pair []string // an id, then its value
		for text := range fields.Vals(ctx) {
			pair = append(pair, text)
			if len(pair) == 2 {
				s.entries[pair[0]] = readEntry(pair[0], pair[1])
				pair = pair[:0]
			}
		}
		return fields.Err()
	})
}

// readEntry treats an unreadable value as a revocation long ago, which fails closed.
func readEntry(id, value string) revocation.Entry {
	if len(value) >= stampSize {
		if micros, err := strconv.ParseInt(value[:stampSize-1], 10, 64); err == nil {
			return revocation.Entry{ID: id, Revoked: value[stampSize-1] != '0', At: time.UnixMicro(micros).UTC(), Origin: value[stampSize:]}
		}
	}
	return revocation.Entry{ID: id, Revoked: true, At: time.Unix(0, 0).UTC()}
}

const noEvent = "0-0"

// errGap means that events were missed, or that Redis has lost some.
var errGap = errors.New("the events do not follow on")

// readStream waits a moment for the events after cursor, and returns them with the
// new cursor. Each names the one before it, which shows a gap.
func (c *Conn) readStream(ctx context.Context, key, cursor string) (events []string, next string, err error) {
	client := c.client.Load()
	if client == nil {
		return nil, cursor, goredis.ErrClosed
	}
	const wait = 500 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, 2*wait)
	defer cancel()
	streams, err := (*client).XRead(ctx, &goredis.XReadArgs{Streams: []string{key, cursor}, Count: 50, Block: wait}).Result()
	if errors.Is(err, goredis.Nil) {
		return nil, cursor, nil
	}
	for _, stream := range streams {
		for _, message := range stream.Messages {
			if message.Values["previous"] != cursor {
				return events, cursor, errGap
			}
			text, _ := message.Values["event"].(string)
			events = append(events, text)
			cursor = message.ID
		}
	}
	return events, cursor, err
}
