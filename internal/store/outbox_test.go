package store_test

import (
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

const lease = time.Hour

func newOutbox(s store.Backend, limit int) (store.Outbox, *clock) {
	c := &clock{time.Unix(1e9, 0).UTC()}
	return store.Outbox{Collection: s.Collection("outbox"), Name: "0a", Now: c.Now, Limit: limit}, c
}

func add(t *testing.T, o store.Outbox, bodies ...string) (dropped int) {
	var messages []store.Message
	for _, body := range bodies {
		messages = append(messages, store.Message{Body: []byte(body)})
	}
	return must(o.Add(t.Context(), messages...))
}

func claim(t *testing.T, o store.Outbox) (*store.Claim, time.Time) {
	t.Helper()
	c, next, err := o.Claim(t.Context(), 100, lease)
	check(t, err)
	return c, next
}

// pass gives each message of one claim its outcome, and returns their bodies and failures.
func pass(t *testing.T, o store.Outbox, decide func(*store.Attempt)) (sent []string) {
	t.Helper()
	c, _ := claim(t, o)
	if c == nil {
		return nil
	}
	for _, a := range c.Attempts {
		sent = append(sent, fmt.Sprintf("%s %d", a.Body, a.Failures))
		decide(a)
	}
	check(t, o.Settle(t.Context(), c))
	return sent
}

var deliver = (*store.Attempt).Delivered

func outbox(t *testing.T, s store.Backend) {
	o, clock := newOutbox(s, 3)
	other, start := o, clock.now
	other.Name = "0b"
	add(t, other, "elsewhere")
	add(t, o, "z")
	clock.add(time.Second)
	same(t, "past the limit", add(t, o, "y", "x", "w"), 1)
	same(t, "with no outcome", pass(t, o, func(*store.Attempt) {}), []string{"z 0", "y 0", "x 0"})
	retryAt := clock.now.Add(time.Minute)
	pass(t, o, func(a *store.Attempt) {
		if string(a.Body) == "x" {
			a.Drop()
		} else {
			a.Retry(retryAt)
		}
	})
	same(t, "the figures", must(o.Stats(t.Context())), store.OutboxStats{Waiting: 2, Dropped: 2, Oldest: start})
	_, next := claim(t, o)
	same(t, "the next claim", next, retryAt)
	add(t, o, "new")
	same(t, "within the backoff", pass(t, o, deliver), []string{"new 0"})
	clock.add(time.Minute)
	same(t, "after the backoff", pass(t, o, deliver), []string{"z 1", "y 1"})
	same(t, "once delivered", must(o.Stats(t.Context())), store.OutboxStats{Dropped: 2})
	same(t, "the other outbox", pass(t, other, deliver), []string{"elsewhere 0"})
	same(t, "the keys that are left", len(must(o.Collection.List(t.Context(), "", 10))), 4)
	same(t, "the names", must(store.Outboxes(t.Context(), o.Collection)), []string{"0a", "0b"})
}

func outboxPause(t *testing.T, s store.Backend) {
	o, clock := newOutbox(s, 2)
	add(t, o, "first", "second")
	c, _ := claim(t, o)
	c.Attempts[0].Retry(clock.now.Add(24 * time.Hour))
	c.Pause = store.Pause{Failures: 1, Until: clock.now.Add(time.Minute)}
	check(t, o.Settle(t.Context(), c))
	_, next := claim(t, o)
	same(t, "the pause's end", next, c.Until)
	clock.add(time.Minute)
	c, _ = claim(t, o)
	same(t, "failures", c.Failures, 1)
	c.Disabled = true
	check(t, o.Settle(t.Context(), c))
	clock.add(time.Hour)
	same(t, "while disabled", pass(t, o, deliver), nil)
	check(t, o.Resume(t.Context(), false))
	same(t, "once resumed", pass(t, o, deliver), []string{"first 1", "second 0"})
}

// To other nodes, one that hangs in a delivery is the same as one that has died.
func outboxAfterCrash(t *testing.T, s store.Backend) {
	o, clock := newOutbox(s, 2)
	add(t, o, "a")
	late, _ := claim(t, o)
	check(t, o.Resume(t.Context(), false))
	same(t, "within the lease", pass(t, o, deliver), nil)
	clock.add(lease)
	same(t, "after the lease", pass(t, o, deliver), []string{"a 0"})
	add(t, o, "b")
	late.Attempts[0].Retry(clock.now)
	late.Disabled = true
	check(t, o.Settle(t.Context(), late))
	same(t, "after the late failure", must(o.Stats(t.Context())), store.OutboxStats{Waiting: 1, Oldest: clock.now})

	claim(t, o)
	check(t, o.Resume(t.Context(), true))
	same(t, "for a node that is alone", pass(t, o, deliver), []string{"b 0"})
}

func outboxWithAStrayKey(t *testing.T, s store.Backend) {
	o, _ := newOutbox(s, 2)
	put(t, o.Collection, "0a/due/0", "stray")
	pass(t, o, (*store.Attempt).Drop)
	add(t, o, "a")
	same(t, "waiting", must(o.Stats(t.Context())).Waiting, 1)
	same(t, "delivered", pass(t, o, deliver), []string{"a 0"})
}

func outboxMarks(t *testing.T, s store.Backend) {
	o, clock := newOutbox(s, 10)
	message := func(key, state string) store.Message {
		return store.Message{Body: []byte(key + state), Mark: store.Mark{Key: key, State: state, Until: clock.now.Add(time.Hour)}}
	}
	must(o.Add(t.Context(), message("a", ""), message("a", ""), message("b", "-down"), message("b", "-down"), message("b", "-up")))
	same(t, "the first", pass(t, o, deliver), []string{"a 0", "b-down 0", "b-up 0"})
	again := []store.Message{message("a", ""), message("b", "-down")}
	same(t, "repeats", must(o.Repeats(t.Context(), []store.Mark{again[0].Mark, again[1].Mark})), []bool{true, false})
	must(o.Add(t.Context(), again...))
	same(t, "after their delivery", pass(t, o, deliver), []string{"b-down 0"})
	clock.add(time.Hour)
	must(o.Add(t.Context(), message("a", "")))
	same(t, "after the mark's end", pass(t, o, deliver), []string{"a 0"})
}

func prunedOutbox(t *testing.T, s store.Backend) {
	const old = store.OutboxPage + 10
	o, clock := newOutbox(s, 1000)
	messages := make([]store.Message, old)
	for i := range messages {
		messages[i].Mark = store.Mark{Key: strconv.Itoa(i), Until: clock.now.Add(time.Hour)}
	}
	must(o.Add(t.Context(), messages...))
	clock.add(2 * time.Hour)
	must(o.Add(t.Context(), store.Message{Body: []byte("young"), Mark: store.Mark{Key: "young", Until: clock.now.Add(time.Hour)}}))
	same(t, "drops", must(o.Prune(t.Context(), time.Hour)), old)
	same(t, "the figures", must(o.Stats(t.Context())), store.OutboxStats{Waiting: 1, Dropped: old, Oldest: clock.now})
	same(t, "what is left", pass(t, o, deliver), []string{"young 0"})
	same(t, "the counts and one mark", len(must(o.Collection.List(t.Context(), "", 10))), 3)
}

func sharedOutbox(t *testing.T, s store.Backend) {
	const messages = 110 // more than a claim
	o, clock := newOutbox(s, messages)
	var sent sync.Map
	same(t, "nodes", count(4, func(node int) bool {
		for i := range messages {
			key := strconv.Itoa((i + 30*node) % messages)
			must(o.Add(t.Context(), store.Message{Body: []byte(key), Mark: store.Mark{Key: key, Until: clock.now.Add(time.Hour)}}))
		}
		for must(o.Stats(t.Context())).Waiting > 0 {
			for _, m := range pass(t, o, deliver) {
				_, twice := sent.LoadOrStore(m, nil)
				same(t, "sent twice", twice, false)
			}
		}
		return true
	}), 4)
	delivered := 0
	for range sent.Range {
		delivered++
	}
	same(t, "delivered", delivered, messages)
}

func outboxFormat(t *testing.T, s store.Backend) {
	const id = "0000000000000001" + "00038d7ea4c68000"
	o, clock := newOutbox(s, 2)
	must(o.Add(t.Context(), store.Message{Body: []byte("x"), Mark: store.Mark{Key: "k", State: "s", Until: clock.now.Add(time.Hour)}}))
	same(t, "format 1", must(o.Collection.List(t.Context(), "", 5)), []store.Item{
		{Key: "0a/due/0000000000000000" + id, Value: []byte("\x010")},
		{Key: "0a/mark/k", Value: []byte("\x01" + `{"state":"s","until":"2001-09-09T02:46:40Z"}`)},
		{Key: "0a/message/" + id, Value: []byte("\x01" + `{"body":"eA=="}`)},
		{Key: "head/0a", Value: []byte("\x01" + `{"added":1,"refused":0}`)},
	})

	put(t, o.Collection, "0a/message/"+id, "\x02{}")
	pass(t, o, func(a *store.Attempt) {
		same(t, "a newer message is refused", a.Err != nil, true)
		a.Retry(clock.now)
	})
	same(t, "the progress", string(must(o.Collection.Get(t.Context(), "0a/progress"))), "\x01"+`{"removed":0,"dropped":0}`)
	same(t, "it is left as it is", string(must(o.Collection.Get(t.Context(), "0a/message/"+id))), "\x02{}")
	put(t, o.Collection, "head/0a", "\x02{}")
	_, err := o.Add(t.Context(), store.Message{})
	same(t, "a newer head is refused", err != nil, true)
}
