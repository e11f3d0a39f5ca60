package store

import (
	"cmp"
	"context"
	"time"
)

// An Outbox keeps messages in a collection of its own until they are delivered.
// Delivery is at least once, so a receiver must drop repeats by their ID.
type Outbox struct {
	Collection Collection
	Now        func() time.Time
	// Limit is the most messages that may wait.
	Limit int
	// Lease is how long a node has a message to itself, and so how long a crash
	// delays it. A delivery gets half, which leaves the rest for clock skew.
	Lease time.Duration
	// Backoff returns the wait after the given number of failed attempts.
	Backoff func(attempts int) time.Duration
}

// A Message is one entry of an [Outbox].
type Message struct {
	ID   string `json:"-"`
	Body []byte `json:"body"`
	// Attempts counts the deliveries that have begun.
	Attempts int `json:"attempts"`
	// Due is the Unix microseconds before which no delivery may begin.
	Due int64 `json:"due"`
}

// The count sorts before every message, so a listing can start after it.
const countKey, messagePrefix = "count", "message/"

// Add stores a message, unless one with that id is waiting. It may fail with [ErrFull].
func (o Outbox) Add(ctx context.Context, id string, body []byte) error {
	return o.put(ctx, id, encode(Message{Body: body}))
}

// put adds a message, or with a nil value removes it, and keeps the count exact.
func (o Outbox) put(ctx context.Context, id string, value []byte) error {
	return Update(ctx, o.Collection, func(values [][]byte) error {
		var count int
		err := decode(values[0], &count)
		switch {
		case err != nil, (values[1] == nil) == (value == nil):
			return err
		case value == nil:
			count--
		case count >= o.Limit:
			return ErrFull
		default:
			count++
		}
		values[0], values[1] = encode(count), value
		return nil
	}, countKey, messagePrefix+id)
}

// Len returns the number of messages that wait or are in flight.
func (o Outbox) Len(ctx context.Context) (count int, err error) {
	value, err := o.Collection.Get(ctx, countKey)
	if err == nil {
		err = decode(value, &count)
	}
	return count, err
}

// Deliver makes one pass, in the order of the ids, and calls send with each message
// that is due. Any number of nodes may do so at once. A message is removed when send
// returns nil, which is also how to give up on it. The error is the store's first,
// and does not end the pass, so that one unreadable message holds up no other.
func (o Outbox) Deliver(ctx context.Context, send func(context.Context, Message) error) (failure error) {
	for after := countKey; ; {
		items, err := o.Collection.List(ctx, after, 100)
		if err != nil || len(items) == 0 {
			return cmp.Or(failure, err)
		}
		for _, item := range items {
			failure = cmp.Or(failure, o.deliver(ctx, item, send))
			after = item.Key
		}
	}
}

func (o Outbox) deliver(ctx context.Context, item Item, send func(context.Context, Message) error) error {
	m := Message{ID: item.Key[min(len(messagePrefix), len(item.Key)):]}
	if err := cmp.Or(ctx.Err(), decode(item.Value, &m)); err != nil || m.Due > o.Now().UnixMicro() {
		return err
	}
	sending, cancel := context.WithTimeout(ctx, o.Lease/2)
	defer cancel()
	m.Attempts++
	m.Due = o.Now().Add(o.Lease).UnixMicro()
	leased := encode(m)
	if won, err := o.Collection.CompareAndSwap(ctx, Swap{item.Key, item.Value, leased}); !won {
		return err
	}
	ctx = context.WithoutCancel(ctx) // an outcome that a shutdown drops would cause a repeat
	if send(sending, m) == nil {
		return o.put(ctx, m.ID, nil)
	}
	m.Due = o.Now().Add(o.Backoff(m.Attempts)).UnixMicro()
	_, err := o.Collection.CompareAndSwap(ctx, Swap{item.Key, leased, encode(m)})
	return err
}
