package store

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// An Outbox keeps the messages for one receiver until they are delivered, in a
// collection that holds only outboxes. Any number of nodes may add to it, and one at
// a time delivers; see [Outbox.Claim]. Delivery is at least once.
type Outbox struct {
	Collection Collection
	// Name has only hexadecimal digits.
	Name string
	Now  func() time.Time
	// Limit is the most messages that may wait.
	Limit int
}

// The keys of an outbox. Each number is in 16 hexadecimal digits, and each time in Unix microseconds.
//
//	head/<name>                        what has been added
//	<name>/progress                    what has been delivered; apart, so that adding and delivering never conflict
//	<name>/message/<serial><queued>    a message, which never changes
//	<name>/due/<due><serial><queued>   that message's failed attempts; a new one is due at 0
//	<name>/mark/<key>                  a mark
const (
	headPrefix   = "head/"
	progressPart = "/progress"
	messagePart  = "/message/"
	duePart      = "/due/"
	markPart     = "/mark/"
	numberSize   = 16
)

type outboxHead struct {
	// Added is also the serial of the latest message. Refused counts those that found no room.
	Added   int64 `json:"added"`
	Refused int   `json:"refused"`
}

type outboxProgress struct {
	// Removed includes Dropped.
	Removed int64 `json:"removed"`
	Dropped int   `json:"dropped"`
	// Leased is when the present claim ends, and Pruned when expired marks were last removed.
	Leased time.Time `json:"leased_until,omitzero"`
	Pruned time.Time `json:"pruned_at,omitzero"`
	Pause
}

type outboxCounts struct {
	outboxHead
	outboxProgress
}

func (c *outboxCounts) waiting() int { return int(max(c.Added-c.Removed, 0)) }

// decode reads the values of [Outbox.countKeys].
func (c *outboxCounts) decode(values [][]byte) error {
	return cmp.Or(decode(values[0], &c.outboxHead), decode(values[1], &c.outboxProgress))
}

// A Pause holds back all of an outbox's messages.
type Pause struct {
	// Failures counts those since the last delivery.
	Failures int       `json:"failures,omitempty"`
	Until    time.Time `json:"paused_until,omitzero"`
	// Disabled lasts until [Outbox.Resume].
	Disabled bool `json:"disabled,omitempty"`
}

// A Message is one entry of an [Outbox].
type Message struct {
	Body []byte `json:"body"`
	// Mark is optional.
	Mark Mark `json:"-"`
}

// A Mark makes one message of those that several nodes add, also after that one is
// delivered. It is stored in the same step as its message, so no crash parts the two.
type Mark struct {
	Key string `json:"-"`
	// State is optional. A message is a repeat only if the last with its Key had the same.
	State string    `json:"state,omitempty"`
	Until time.Time `json:"until"`
}

func (o Outbox) countKeys() []string { return []string{headPrefix + o.Name, o.Name + progressPart} }

func number(n int64) string { return fmt.Sprintf("%016x", max(n, 0)) }

// timeAt reads the time that text starts with. One that is damaged is long ago.
func timeAt(text string) time.Time {
	micros, _ := strconv.ParseInt(text[:min(len(text), numberSize)], 16, 64)
	return time.UnixMicro(micros).UTC()
}

// queuedAt reads the time that a message's key ends with.
func queuedAt(key string) time.Time { return timeAt(key[max(len(key)-numberSize, 0):]) }

// Add stores messages in one step, in order, other than repeats. Those past the
// limit are dropped, and counted.
func (o Outbox) Add(ctx context.Context, messages ...Message) (dropped int, err error) {
	var keys []string
	for _, m := range messages {
		if m.Mark.Key != "" {
			keys = append(keys, o.Name+markPart+m.Mark.Key)
		}
	}
	err = o.change(ctx, keys, func(c *outboxChange) {
		now := o.Now()
		dropped = 0
		for _, m := range messages {
			if m.Mark.Key != "" {
				key := o.Name + markPart + m.Mark.Key
				if isRepeat(c.get(key), m.Mark, now) {
					continue
				}
				m.Mark.Until = m.Mark.Until.UTC().Truncate(time.Second)
				c.set(key, encode(m.Mark))
			}
			if c.waiting() >= o.Limit {
				dropped++
				continue
			}
			c.Added = max(c.Added, c.Removed) + 1
			id := number(c.Added) + number(now.UnixMicro())
			c.set(o.Name+messagePart+id, encode(m))
			c.set(o.Name+duePart+number(0)+id, encode(0))
		}
		c.Refused += dropped
	})
	return dropped, err
}

// isRepeat takes a mark that cannot be read for none, since a repeat does less harm than a loss.
func isRepeat(stored []byte, mark Mark, now time.Time) bool {
	var last Mark
	return decode(stored, &last) == nil && last.Until.After(now) && last.State == mark.State
}

// Repeats reports for each of marks whether [Outbox.Add] would leave its message out.
func (o Outbox) Repeats(ctx context.Context, marks []Mark) ([]bool, error) {
	keys := make([]string, len(marks))
	for i, m := range marks {
		keys[i] = o.Name + markPart + m.Key
	}
	values, err := o.Collection.GetAll(ctx, keys)
	if err != nil {
		return nil, err
	}
	repeats, now := make([]bool, len(marks)), o.Now()
	for i, m := range marks {
		repeats[i] = isRepeat(values[i], m, now)
	}
	return repeats, nil
}

// OutboxStats describes an [Outbox].
type OutboxStats struct {
	// Waiting includes the messages in flight. Dropped counts all that ever were.
	Waiting, Dropped int
	// Oldest is when the first of those that wait was added.
	Oldest   time.Time
	Disabled bool
}

// Stats reads at most three items.
func (o Outbox) Stats(ctx context.Context) (OutboxStats, error) {
	counts, err := o.counts(ctx)
	stats := OutboxStats{Waiting: counts.waiting(), Dropped: counts.Refused + counts.Dropped, Disabled: counts.Disabled}
	if err != nil || stats.Waiting == 0 {
		return stats, err
	}
	first, err := o.list(ctx, o.Name+messagePart, "", 1)
	if len(first) > 0 {
		stats.Oldest = queuedAt(first[0].Key)
	}
	return stats, err
}

// Outboxes returns the names of those that c has ever held.
func Outboxes(ctx context.Context, c Collection) (names []string, err error) {
	err = Outbox{Collection: c}.pages(ctx, headPrefix, "", func(items []Item) error {
		for _, item := range items {
			names = append(names, strings.TrimPrefix(item.Key, headPrefix))
		}
		return nil
	})
	return names, err
}

func (o Outbox) counts(ctx context.Context) (counts outboxCounts, err error) {
	values, err := o.Collection.GetAll(ctx, o.countKeys())
	if err == nil {
		err = counts.decode(values)
	}
	return counts, err
}

// list returns up to limit items whose keys have prefix and follow prefix+after.
func (o Outbox) list(ctx context.Context, prefix, after string, limit int) ([]Item, error) {
	items, err := o.Collection.List(ctx, prefix+after, limit)
	for i, item := range items {
		if !strings.HasPrefix(item.Key, prefix) {
			return items[:i], err
		}
	}
	return items, err
}

// OutboxPage is the most messages for one call to a store, which serves nothing else meanwhile.
const OutboxPage = 500

// pages visits all that list would return.
func (o Outbox) pages(ctx context.Context, prefix, after string, visit func([]Item) error) error {
	for ctx.Err() == nil {
		items, err := o.list(ctx, prefix, after, OutboxPage)
		if err != nil || len(items) == 0 {
			return err
		}
		if err := visit(items); err != nil || len(items) < OutboxPage {
			return err
		}
		after = items[len(items)-1].Key[len(prefix):]
	}
	return ctx.Err()
}

// An outboxChange is one attempt at an atomic change. A key that was not read must hold nothing.
type outboxChange struct {
	outboxCounts
	read, written map[string][]byte
}

func (c *outboxChange) get(key string) []byte {
	if value, ok := c.written[key]; ok {
		return value
	}
	return c.read[key]
}

func (c *outboxChange) set(key string, value []byte) { c.written[key] = value }

// change is [Update] for an edit that works out new keys from the counts. It reads those and keys.
func (o Outbox) change(ctx context.Context, keys []string, edit func(*outboxChange)) error {
	keys = append(o.countKeys(), keys...)
	for ctx.Err() == nil {
		values, err := o.Collection.GetAll(ctx, keys)
		if err != nil {
			return err
		}
		c := outboxChange{read: map[string][]byte{}, written: map[string][]byte{}}
		for i, key := range keys {
			c.read[key] = values[i]
		}
		if err := c.decode(values); err != nil {
			return err
		}
		before := c.outboxCounts
		edit(&c)
		if c.outboxHead != before.outboxHead {
			c.set(keys[0], encode(c.outboxHead))
		}
		if c.outboxProgress != before.outboxProgress {
			c.set(keys[1], encode(c.outboxProgress))
		}
		if len(c.written) == 0 {
			return nil
		}
		swaps := make([]Swap, 0, len(c.written))
		for key, value := range c.written {
			swaps = append(swaps, Swap{key, c.read[key], value})
		}
		if swapped, err := o.Collection.CompareAndSwap(ctx, swaps...); swapped || err != nil {
			return err
		}
	}
	return ctx.Err()
}
