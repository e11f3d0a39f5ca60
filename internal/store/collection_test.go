package store_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

func put(t *testing.T, c store.Collection, key, value string) {
	t.Helper()
	check(t, store.Update(t.Context(), c, func(values [][]byte) error {
		values[0] = []byte(value)
		return nil
	}, key))
}

func fill(t *testing.T, c store.Collection, n int) (want []store.Item) {
	var swaps []store.Swap
	for i := range n {
		key := fmt.Sprintf("%04d", i)
		swaps = append(swaps, store.Swap{Key: key, New: []byte(key)})
		want = append(want, store.Item{Key: key, Value: []byte(key)})
	}
	same(t, "filled", must(c.CompareAndSwap(t.Context(), swaps...)), true)
	return want
}

func items(t *testing.T, s store.Backend) {
	c, ctx := s.Collection("a"), t.Context()
	const key, value = "\x00\xff {k}", "\x00\xff\r\n"
	same(t, "no value", must(c.Get(ctx, key)), nil)
	same(t, "no items", must(c.List(ctx, "", 10)), nil)
	put(t, c, key, value)
	put(t, s.Collection("a-b"), "other", "collection")
	same(t, "the value", string(must(c.Get(ctx, key))), value)
	same(t, "several values", must(c.GetAll(ctx, []string{"other", key, key})), [][]byte{nil, []byte(value), []byte(value)})
	same(t, "values of no keys", len(must(c.GetAll(ctx, nil))), 0)

	both := []store.Swap{{Key: "\x00", New: []byte("1")}, {Key: key, Old: []byte("stale")}}
	same(t, "swapped with a stale value", must(c.CompareAndSwap(ctx, both...)), false)
	same(t, "after a conflict", must(c.List(ctx, "", 10)), []store.Item{{Key: key, Value: []byte(value)}})
	both[1].Old = []byte(value)
	same(t, "swapped", must(c.CompareAndSwap(ctx, both...)), true)
	same(t, "the deleted value", must(c.Get(ctx, key)), nil)

	refused := errors.New("refused")
	same(t, "the error", store.Update(ctx, c, func(values [][]byte) error {
		values[0] = nil
		return refused
	}, "\x00"), refused)
	same(t, "what is left", must(c.List(ctx, "", 10)), []store.Item{{Key: "\x00", Value: []byte("1")}})
}

func pages(t *testing.T, s store.Backend) {
	c := s.Collection("a")
	want := fill(t, c, 250)
	for after, page := range map[string][]store.Item{"": want[:100], "0099": want[100:200], "0199x": want[200:], "0249": nil} {
		same(t, "the page after "+after, must(c.List(t.Context(), after, 100)), page)
	}
	same(t, "a page of none", must(c.List(t.Context(), "", 0)), nil)
}

func concurrentUpdates(t *testing.T, s store.Backend) {
	c := s.Collection("a")
	same(t, "updates", count(20, func(int) bool {
		return store.Update(t.Context(), c, func(values [][]byte) error {
			values[0], values[1] = []byte(string(values[0])+"x"), []byte(string(values[1])+"y")
			return nil
		}, "x", "y") == nil
	}), 20)
	same(t, "lengths", []int{len(must(c.Get(t.Context(), "x"))), len(must(c.Get(t.Context(), "y")))}, []int{20, 20})
}

// watching returns a function that waits for the next key. The watcher is blocked in between.
func watching(t *testing.T, c store.Collection) (next func() string) {
	keys := make(chan string)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		same(t, "the end of the watch", c.Watch(t.Context(), func(key string) error {
			select {
			case keys <- key:
			case <-t.Context().Done():
			}
			return nil
		}), context.Canceled)
	})
	next = func() string {
		t.Helper()
		select {
		case key := <-keys:
			return key
		case <-time.After(30 * time.Second):
			t.Fatal("no change is reported")
			return ""
		}
	}
	same(t, "the first call", next(), store.AnyKey)
	return next
}

func watch(t *testing.T, s store.Backend) {
	next := watching(t, s.Collection("a"))
	put(t, s.Collection("b"), "elsewhere", "1")
	for _, value := range []string{"added", "changed", ""} {
		put(t, s.Collection("a"), "\xffkey", value)
		same(t, "the key", next(), "\xffkey")
	}
	stop := errors.New("stop")
	same(t, "the error", s.Collection("a").Watch(t.Context(), func(string) error { return stop }), stop)
}

func slowWatcher(t *testing.T, s store.Backend) {
	next := watching(t, s.Collection("a"))
	fill(t, s.Collection("a"), 3000)
	for next() != store.AnyKey {
		continue
	}
}

func TestWatchOutlastsAnOutageAndDataLoss(t *testing.T) {
	server := redistest.Start(t)
	network := server.Proxy()
	direct, next := dialer(server.URL)(t).Collection("a"), watching(t, dialer(network.URL)(t).Collection("a"))
	network.Cut()
	put(t, direct, "while cut off", "1")
	network.Restore()
	same(t, "after the outage", next(), "while cut off")
	check(t, server.Client.FlushAll(t.Context()).Err())
	same(t, "after the loss", next(), store.AnyKey)
	put(t, direct, "later", "1")
	same(t, "from then on", next(), "later")
}

type clock struct{ now time.Time }

func (c *clock) Now() time.Time         { return c.now }
func (c *clock) add(span time.Duration) { c.now = c.now.Add(span) }

func set(t *testing.T, s store.Backend) {
	clock, ctx := &clock{time.Unix(1e9, 0).UTC()}, t.Context()
	seats := store.Set{Collection: s.Collection("seats"), Key: "lic", Now: clock.Now}
	soon, later := clock.now.Add(time.Minute), clock.now.Add(time.Hour)
	add := func(what, member string, expires time.Time, limit int, wantAdded bool, wantErr error) {
		added, err := seats.Add(ctx, member, expires, limit)
		same(t, what+": added", added, wantAdded)
		same(t, what, err, wantErr)
	}
	add("the first", "named", time.Time{}, 3, true, nil)
	add("the second", "idle", soon, 3, true, nil)
	add("the last", "busy", soon, 3, true, nil)
	add("past the limit", "new", later, 3, false, store.ErrFull)
	add("a renewal under a lower limit", "busy", later, 1, false, nil)
	clock.add(time.Minute)
	same(t, "the members", must(seats.Members(ctx)), map[string]time.Time{"named": {}, "busy": later})
	add("in a place that has come free", "new", later, 3, true, nil)
	add("a member that has expired", "idle", later, 3, false, store.ErrFull)
	for _, member := range []string{"named", "busy", "new", "unknown"} {
		check(t, seats.Remove(ctx, member))
	}
	same(t, "what an empty set stores", must(seats.Collection.Get(ctx, "lic")), nil)
}

func oddMembers(t *testing.T, s store.Backend) {
	seats := store.Set{Collection: s.Collection("seats"), Key: "lic", Now: time.Now}
	far := time.Date(10_000, 1, 1, 0, 0, 0, 0, time.UTC)
	must(seats.Add(t.Context(), "far", far, 5))
	must(seats.Add(t.Context(), "long gone", time.Unix(0, 0), 5))
	if _, err := seats.Add(t.Context(), "a\xff", time.Time{}, 5); err == nil {
		t.Error("a member that is not UTF-8 was accepted")
	}
	same(t, "the members", must(seats.Members(t.Context())), map[string]time.Time{"far": far})
}

func watchAfterClose(t *testing.T, s store.Backend) {
	err := s.Collection("things").Watch(t.Context(), func(string) error { return s.(io.Closer).Close() })
	same(t, "the watch's end", err, store.ErrClosed)
}

func contendedSet(t *testing.T, s store.Backend) {
	seats := store.Set{Collection: s.Collection("seats"), Key: "lic", Now: time.Now}
	same(t, "admitted", count(20, func(i int) bool {
		added, _ := seats.Add(t.Context(), strconv.Itoa(i), time.Time{}, 5)
		return added
	}), 5)
	same(t, "members", len(must(seats.Members(t.Context()))), 5)
}

func newerValues(t *testing.T, s store.Backend) {
	c := s.Collection("seats")
	put(t, c, "lic", "\x02{}")
	_, err := store.Set{Collection: c, Key: "lic", Now: time.Now}.Add(t.Context(), "m", time.Time{}, 1)
	same(t, "refused", err != nil, true)
	same(t, "what is left", must(c.List(t.Context(), "", 3)), []store.Item{{Key: "lic", Value: []byte("\x02{}")}})
}
