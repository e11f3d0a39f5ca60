package record

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// Config is what a [Store] is made of.
type Config struct {
	// Local has the records, and Activity this node's own [Activity].
	Local, Activity Local
	// OnChange is called with each change, in order, once it is stored. It must not
	// change a record. origin is "" for what came from another node or from requests.
	OnChange func(changes []Change, origin string)
	Log      func() *zap.Logger
	// Now defaults to [time.Now].
	Now func() time.Time
}

// A Store is safe for concurrent use. Close it when done.
type Store struct {
	config      Config
	generations generations
	sightings   sightings
	// follower is nil while the gateway stands alone.
	follower atomic.Pointer[follower]

	writing sync.Mutex // held from reading a record to storing its change
	// unconfirmed is by license id.
	unconfirmed map[string]unconfirmed

	erasing  sync.Mutex
	unerased atomic.Bool
}

// Open returns a store that stands alone until [Store.Join].
func Open(config Config) *Store {
	if config.Now == nil {
		config.Now = time.Now
	}
	s := &Store{config: config}
	s.unerased.Store(s.hasMark(unerasedKey))
	return s
}

// Close leaves the fleet, if there is one.
func (s *Store) Close() { s.Join(nil, false) }

// Get returns the latest record that this node can find for a license, or nil.
func (s *Store) Get(ctx context.Context, id string) (*Record, error) {
	return s.load(ctx, id, true)
}

// GetAll returns this node's copies, with nil for each that it lacks.
func (s *Store) GetAll(ctx context.Context, ids []string) ([]*Record, error) {
	return s.readLocal(ctx, ids...)
}

// load asks the fleet if latest is set, or if this node's copy is in doubt.
func (s *Store) load(ctx context.Context, id string, latest bool) (*Record, error) {
	local, err := s.readLocal(ctx, id)
	if err != nil {
		return nil, err
	}
	f := s.follower.Load()
	if f == nil {
		return local[0], nil
	}
	return f.complete(ctx, id, local[0], latest)
}

// An Edit changes one record.
type Edit struct {
	ID string
	// Apply is given a record with only its ID if there is none. It may run again
	// after a conflict, must not use the store, and must replace what a pointer
	// points to instead of writing through it.
	Apply func(*Record) error
	// KeepEmpty makes a record even if Apply sets nothing, so that lists show the license.
	KeepEmpty bool
}

// Errors from [Store.Update] and [Store.Import]. After them nothing has changed.
var (
	ErrKeyInUse = errors.New("another license has that key")
	// ErrRefused is matched when the fleet is in no state to take a change.
	ErrRefused = errors.New("nothing was changed")
)

// Update makes all of edits, whose ids differ, or none. It returns a change for
// each, also where nothing differs, once all are on this node's disk and in the
// fleet's store. origin says who asked.
func (s *Store) Update(ctx context.Context, origin string, edits ...Edit) ([]Change, error) {
	b := batch{origin: origin, ids: make([]string, len(edits))}
	for i, e := range edits {
		b.ids[i] = e.ID
	}
	b.edit = func(i int, current *Record) (*Record, error) { return s.edited(current, edits[i]) }
	return s.writeAsVendor(ctx, b)
}

// edited returns current, which may be nil, if e changes nothing.
func (s *Store) edited(current *Record, e Edit) (*Record, error) {
	before := orEmpty(current, e.ID)
	after := before.clone()
	if err := e.Apply(after); err != nil {
		return nil, err
	}
	now := s.config.Now()
	after.stamp(before, now)
	if current != nil {
		return after, nil
	}
	if !e.KeepEmpty && after.Product == "" && after.Stamps == nil && after.Keys == nil {
		return nil, nil
	}
	if after.Created.IsZero() {
		after.Created = now.UTC().Truncate(time.Microsecond)
	}
	return after, nil
}

func orEmpty(r *Record, id string) *Record {
	if r == nil {
		return &Record{ID: id}
	}
	return r
}

// Import merges records, whose ids differ, into the store's. It undoes no later change.
func (s *Store) Import(ctx context.Context, origin string, records []*Record) ([]Change, error) {
	b := batch{origin: origin, imports: true, ids: make([]string, len(records))}
	for i, r := range records {
		if err := r.Check(); err != nil {
			return nil, err
		}
		b.ids[i] = r.ID
	}
	b.edit = func(i int, current *Record) (*Record, error) { return merge(current, records[i]), nil }
	return s.writeAsVendor(ctx, b)
}

func (s *Store) writeAsVendor(ctx context.Context, b batch) ([]Change, error) {
	b.follower = s.follower.Load()
	if b.follower != nil {
		if err := b.follower.checkWritable(ctx); err != nil {
			return nil, fmt.Errorf("%w; %w", err, ErrRefused)
		}
	}
	// A caller that leaves must not part the fleet's copy from this node's.
	changes, err := s.write(context.WithoutCancel(ctx), b)
	if err != nil {
		return nil, err
	}
	if err := s.EraseForgotten(); err != nil {
		return nil, fmt.Errorf("the change is in effect, but the old data is still in the store's free pages: %w", err)
	}
	return changes, nil
}
