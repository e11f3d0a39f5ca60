package store

import (
	"context"
	"slices"
	"time"
)

// A Claim is a node's lease on an outbox, with the first messages that are due. The
// node sets their outcomes and the pause, and then calls [Outbox.Settle].
type Claim struct {
	Attempts []*Attempt
	Pause
	leased time.Time
}

// An Attempt is one message of a [Claim]. With no outcome, it keeps its place.
type Attempt struct {
	Body   []byte
	Queued time.Time
	// Failures counts the earlier attempts.
	Failures int
	// Err is set if the stored message cannot be read.
	Err error

	dueKey  string
	outcome outcome
	retryAt time.Time
}

type outcome int

const (
	untried outcome = iota
	delivered
	dropped
	retried
)

// Delivered removes the message.
func (a *Attempt) Delivered() { a.outcome = delivered }

// Drop removes the message, and counts it.
func (a *Attempt) Drop() { a.outcome = dropped }

// Retry counts a failure, and holds the message back until at.
func (a *Attempt) Retry(at time.Time) {
	a.outcome, a.retryAt = retried, at
	a.Failures++
}

// splitDue returns when a message is due, and what names it in its keys.
func (o Outbox) splitDue(key string) (due time.Time, id string) {
	rest := key[len(o.Name)+len(duePart):]
	return timeAt(rest), rest[min(len(rest), numberSize):]
}

func (o Outbox) newAttempt(due Item) *Attempt {
	a := &Attempt{Queued: queuedAt(due.Key), dueKey: due.Key}
	a.Err = decode(due.Value, &a.Failures)
	return a
}

func (o Outbox) messageKey(a *Attempt) string {
	_, id := o.splitDue(a.dueKey)
	return o.Name + messagePart + id
}

// blocked reports whether no claim may begin at now, and until when if that is known.
func (c *outboxProgress) blocked(now time.Time) (bool, time.Time) {
	if c.Disabled {
		return true, time.Time{}
	}
	until := c.Until
	if c.Leased.After(until) {
		until = c.Leased
	}
	return until.After(now), until
}

// Claim leases the outbox, and returns up to limit messages: the new ones in the order
// in which they were added, and then those that are due again. If it returns no claim,
// next is when there may be one, or zero if that takes an Add or a Resume. Finding
// that out reads at most three items.
func (o Outbox) Claim(ctx context.Context, limit int, lease time.Duration) (claim *Claim, next time.Time, err error) {
	now := o.Now()
	counts, err := o.counts(ctx)
	if blocked, until := counts.blocked(now); blocked || err != nil {
		return nil, until, err
	}
	first, err := o.list(ctx, o.Name+duePart, "", 1)
	if err != nil || len(first) == 0 {
		return nil, time.Time{}, err
	}
	if due, _ := o.splitDue(first[0].Key); due.After(now) {
		return nil, due, nil
	}
	err = o.change(ctx, nil, func(c *outboxChange) {
		var blocked bool
		claim = nil
		if blocked, next = c.blocked(now); !blocked {
			c.Leased = now.Add(lease).UTC()
			claim = &Claim{Pause: c.Pause, leased: c.Leased}
		}
	})
	if claim == nil || err != nil {
		return nil, next, err
	}
	if claim.Attempts, err = o.readDue(ctx, limit, now); err != nil {
		return nil, time.Time{}, err
	}
	return claim, time.Time{}, nil
}

func (o Outbox) readDue(ctx context.Context, limit int, now time.Time) (attempts []*Attempt, err error) {
	items, err := o.list(ctx, o.Name+duePart, "", limit)
	if err != nil {
		return nil, err
	}
	var keys []string
	for _, item := range items {
		if due, _ := o.splitDue(item.Key); !due.After(now) {
			a := o.newAttempt(item)
			attempts = append(attempts, a)
			keys = append(keys, o.messageKey(a))
		}
	}
	values, err := o.Collection.GetAll(ctx, keys)
	if err != nil {
		return nil, err
	}
	for i, a := range attempts {
		var m Message
		if a.Err == nil {
			a.Err = decode(values[i], &m)
		}
		a.Body = m.Body
	}
	return attempts, nil
}

// Settle stores a claim's outcomes and ends its lease. It may be called again after an error.
func (o Outbox) Settle(ctx context.Context, claim *Claim) error {
	_, err := o.settle(ctx, claim.Attempts, func(p *outboxProgress) {
		if p.Leased.Equal(claim.leased) { // or else another node has taken over
			p.Leased, p.Pause = time.Time{}, claim.Pause
			p.Until = p.Until.UTC()
		}
	})
	return err
}

// settle leaves alone a message that has been settled since it was read. It returns how many it has dropped.
func (o Outbox) settle(ctx context.Context, attempts []*Attempt, edit func(*outboxProgress)) (drops int, err error) {
	attempts = slices.DeleteFunc(slices.Clone(attempts), func(a *Attempt) bool { return a.outcome == untried })
	var keys []string
	retryKey := func(a *Attempt) string {
		_, id := o.splitDue(a.dueKey)
		return o.Name + duePart + number(a.retryAt.UnixMicro()) + id
	}
	for _, a := range attempts {
		keys = append(keys, a.dueKey, o.messageKey(a), retryKey(a))
	}
	err = o.change(ctx, keys, func(c *outboxChange) {
		drops = 0
		for _, a := range attempts {
			if c.get(a.dueKey) == nil {
				continue
			}
			c.set(a.dueKey, nil)
			if a.outcome == retried {
				c.set(retryKey(a), encode(a.Failures))
				continue
			}
			c.set(o.messageKey(a), nil)
			c.Removed = min(c.Removed+1, c.Added) // others can write to a fleet's store
			if a.outcome == dropped {
				drops++
			}
		}
		c.Dropped += drops
		edit(&c.outboxProgress)
	})
	return drops, err
}

// Resume ends the pause, and makes each message due in its first place. alone also
// ends the lease, for a caller who knows that nobody else is delivering.
func (o Outbox) Resume(ctx context.Context, alone bool) error {
	var waiting int
	err := o.change(ctx, nil, func(c *outboxChange) {
		waiting = c.waiting()
		c.Pause = Pause{}
		if alone {
			c.Leased = time.Time{}
		}
	})
	if err != nil || waiting == 0 {
		return err
	}
	_, err = o.settleEach(ctx, number(1), func(a *Attempt) { a.outcome = retried })
	return err
}

// settleEach has decide set the outcome of each message whose due time, as text, follows after.
func (o Outbox) settleEach(ctx context.Context, after string, decide func(*Attempt)) (drops int, err error) {
	err = o.pages(ctx, o.Name+duePart, after, func(items []Item) error {
		attempts := make([]*Attempt, len(items))
		for i, item := range items {
			attempts[i] = o.newAttempt(item)
			decide(attempts[i])
		}
		n, err := o.settle(ctx, attempts, func(*outboxProgress) {})
		if err == nil {
			drops += n
		}
		return err
	})
	return drops, err
}

// pruneEvery is how often some node reads all of an outbox's marks.
const pruneEvery = 24 * time.Hour

// Prune drops the messages that have waited longer than maxAge, and returns how
// many. Once a day it also removes the marks that have expired.
func (o Outbox) Prune(ctx context.Context, maxAge time.Duration) (drops int, err error) {
	now := o.Now()
	stats, err := o.Stats(ctx)
	if err == nil && stats.Waiting > 0 && now.Sub(stats.Oldest) > maxAge {
		drops, err = o.settleEach(ctx, "", func(a *Attempt) {
			if now.Sub(a.Queued) > maxAge {
				a.Drop()
			}
		})
	}
	if err != nil {
		return drops, err
	}
	return drops, o.pruneMarks(ctx, now)
}

func (o Outbox) pruneMarks(ctx context.Context, now time.Time) error {
	counts, err := o.counts(ctx)
	if err != nil || now.Sub(counts.Pruned).Abs() < pruneEvery {
		return err
	}
	err = o.pages(ctx, o.Name+markPart, "", func(items []Item) (err error) {
		var expired []Swap
		for _, item := range items {
			var m Mark
			if decode(item.Value, &m) == nil && !m.Until.After(now) {
				expired = append(expired, Swap{Key: item.Key, Old: item.Value})
			}
		}
		if expired != nil {
			_, err = o.Collection.CompareAndSwap(ctx, expired...) // after a conflict they stay for a day
		}
		return err
	})
	if err != nil {
		return err
	}
	return o.change(ctx, nil, func(c *outboxChange) {
		c.Pruned = now.UTC()
	})
}
