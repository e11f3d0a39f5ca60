package record

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// A Fleet is the other nodes, and the store that they share.
type Fleet interface {
	Collection(name string) store.Collection
	Sealer() *store.Sealer
	// Err returns why the store is out of reach, or nil.
	Err() error
	// CheckNodes returns why some node would not honor a change, or nil.
	CheckNodes(ctx context.Context) error
	// WithoutSeats returns the number of nodes that cannot read a record with seats, as of the latest CheckNodes or later.
	WithoutSeats() int
	// AllowOnError serves a license whose record cannot be had as if it had none.
	AllowOnError() bool
}

// A follower keeps this node's records and its fleet's the same.
type follower struct {
	Fleet
	store   *Store
	records store.Collection

	// behind is set while the fleet may have changes that this node has not heard of.
	behind atomic.Bool
	// copying is set until a new node has read all of the fleet's records once.
	copying atomic.Bool
	// reseal is set until a full comparison has replaced what the previous secret sealed.
	// Doing so after every change would have two nodes with swapped secrets take turns for ever.
	reseal atomic.Bool
	// barred is why the fleet's store does not let this node follow, or nil.
	barred atomic.Pointer[error]

	mu sync.Mutex
	// gaps counts the calls for a full comparison.
	gaps    int
	changed map[string]bool
	// unreadable has the ids whose shared copies cannot be read, with the reason.
	unreadable map[string]error
	// guesses counts the searches for unknown keys within guessSecond.
	guesses     int
	guessSecond int64

	wakeChanged, wakeCompare chan struct{}
	stop                     context.CancelFunc
	running                  sync.WaitGroup
}

// Join makes the store follow fleet, or stand alone if that is nil. isNew is set
// for a node that has never been in that fleet. Calls must not overlap.
func (s *Store) Join(fleet Fleet, isNew bool) {
	var next *follower
	if fleet != nil {
		next = s.startFollower(fleet, isNew)
	}
	if old := s.follower.Swap(next); old != nil {
		old.stop()
		old.running.Wait()
	}
	s.generations.advanceAll()
}

func (s *Store) startFollower(fleet Fleet, isNew bool) *follower {
	ctx, stop := context.WithCancel(context.Background())
	f := &follower{
		Fleet: fleet, store: s, records: fleet.Collection(Collection), changed: map[string]bool{}, unreadable: map[string]error{},
		wakeChanged: make(chan struct{}, 1), wakeCompare: make(chan struct{}, 1), stop: stop,
	}
	if isNew || s.hasMark(copyingKey) {
		f.setCopying(true)
	}
	f.reseal.Store(true)
	f.behind.Store(true)
	f.running.Go(func() { f.watch(ctx) })
	f.running.Go(func() { f.repeat(ctx, f.wakeChanged, f.syncChanged) })
	f.running.Go(func() { f.repeat(ctx, f.wakeCompare, f.compareAll) })
	return f
}

func (f *follower) setCopying(copying bool) {
	if f.copying.Swap(copying) != copying {
		_ = f.store.setMark(copyingKey, copying) // one that is lost or left matters only at a start with Redis down
	}
}

// Resync has all records compared with the fleet's, as is needed after a change of the secret.
func (s *Store) Resync() {
	if f := s.follower.Load(); f != nil {
		f.reseal.Store(true)
		f.fallBehind()
	}
}

// Audit is [Store.Resync] for a node that has no cause to doubt its own copies.
// It puts back what has gone from the fleet's store without a trace.
func (s *Store) Audit() {
	if f := s.follower.Load(); f != nil {
		f.reseal.Store(true)
		idle.Wake(f.wakeCompare)
	}
}

// fallBehind has each request ask the fleet for its record, until all have been compared.
func (f *follower) fallBehind() {
	f.mu.Lock()
	f.gaps++
	f.behind.Store(true)
	f.mu.Unlock()
	f.store.generations.advanceAll()
	idle.Wake(f.wakeCompare)
}

// maxNoted bounds the ids that wait to be compared, and those known to be unreadable.
const maxNoted = 100_000

// note has the records compared with the fleet's soon.
func (f *follower) note(ids ...string) {
	f.mu.Lock()
	full := len(f.changed) >= maxNoted
	if full {
		clear(f.changed)
	}
	for _, id := range ids {
		f.changed[id] = true
	}
	f.mu.Unlock()
	if full {
		f.fallBehind()
	}
	idle.Wake(f.wakeChanged)
}

const (
	retryEvery       = 200 * time.Millisecond
	maxRetryWait     = 5 * time.Second
	retryBarredEvery = 5 * time.Second
)

func (f *follower) watch(ctx context.Context) {
	for ctx.Err() == nil {
		err := f.records.Watch(ctx, func(key string) error {
			if key == store.AnyKey {
				f.barred.Store(nil)
				f.fallBehind()
			} else if id, ok := strings.CutPrefix(key, recordPrefix); ok {
				f.note(id)
			}
			return nil
		})
		if ctx.Err() == nil && !errors.Is(err, store.ErrClosed) {
			err = fmt.Errorf("this node cannot follow the fleet's license records: %w", err)
			if f.barred.Swap(&err) == nil {
				f.store.config.Log().Warn("licenses cannot be made or changed until this is mended", zap.Error(err))
			}
			f.setCopying(f.copying.Load() && !errors.Is(err, store.ErrNotAllowed)) // an account from before records were kept
		}
		idle.Sleep(ctx, retryBarredEvery, nil)
	}
}

// repeat runs job each time that it is woken, and again until it succeeds.
func (f *follower) repeat(ctx context.Context, woken chan struct{}, job func(context.Context) error) {
	for wait := retryEvery; ; {
		select {
		case <-ctx.Done():
			return
		case <-woken:
		}
		err := job(ctx)
		if err == nil {
			wait = retryEvery
			continue
		}
		if f.Err() == nil && ctx.Err() == nil { // an outage has been logged, and ends at any moment
			if wait == retryEvery {
				f.store.config.Log().Error("comparing license records with the fleet's failed, and will be tried again", zap.Error(err))
			}
			wait = min(2*wait, maxRetryWait)
		}
		idle.Sleep(ctx, wait, nil)
		idle.Wake(woken)
	}
}

func (f *follower) syncChanged(ctx context.Context) error {
	if err := f.Err(); err != nil {
		return err
	}
	f.mu.Lock()
	ids := slices.Collect(maps.Keys(f.changed))
	clear(f.changed)
	f.mu.Unlock()
	for len(ids) > 0 {
		n := min(len(ids), batchSize)
		if _, err := f.store.write(ctx, batch{ids: ids[:n], follower: f}); err != nil {
			f.note(ids...)
			return err
		}
		ids = ids[n:]
	}
	return nil
}

// compareAll gives both sides what only the other has. What the fleet's store
// does not take is left to syncChanged, so that one that is full can still be read.
func (f *follower) compareAll(ctx context.Context) (err error) {
	f.mu.Lock()
	gaps := f.gaps
	f.mu.Unlock()
	reseals := f.reseal.Swap(false)
	defer func() {
		if err != nil && reseals {
			f.reseal.Store(true)
		}
	}()
	for after := ""; ; {
		b, err := f.nextBatch(ctx, after)
		if err != nil {
			return err
		}
		if len(b.ids) == 0 {
			break
		}
		b.reseals = reseals
		if _, err := f.store.write(ctx, b); err != nil && !errors.Is(err, errNotShared) {
			return err
		}
		after = b.ids[len(b.ids)-1]
	}
	f.setCopying(false)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.behind.Store(f.gaps != gaps)
	return nil
}

// nextBatch returns the next ids that either side has, with the fleet's values.
func (f *follower) nextBatch(ctx context.Context, after string) (batch, error) {
	items, err := f.records.List(ctx, recordPrefix+after, batchSize)
	if err != nil {
		return batch{}, err
	}
	ids, err := f.store.idsAfter(after)
	if err != nil {
		return batch{}, err
	}
	values := map[string][]byte{}
	for _, item := range items {
		if id, ok := strings.CutPrefix(item.Key, recordPrefix); ok {
			ids = append(ids, id)
			values[id] = item.Value
		}
	}
	slices.Sort(ids)
	ids = slices.Compact(ids)
	b := batch{ids: ids[:min(len(ids), batchSize)], follower: f} // beyond these, either list may be cut short
	for _, id := range b.ids {
		b.shared = append(b.shared, values[id])
	}
	return b, nil
}

func (f *follower) checkWritable(ctx context.Context) error {
	if barred := f.barred.Load(); barred != nil {
		return *barred
	}
	return f.CheckNodes(ctx)
}
