package seats

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A pool is this node's copy of one license's row.
type pool struct {
	license string
	// view is nil until the row has been read.
	view atomic.Pointer[view]
	// stale is set while the store may have another row than view does.
	stale atomic.Bool
	// reads counts the reads that have begun.
	reads atomic.Uint64
	// used is when the pool was last asked for, other than by a seated user.
	used atomic.Int64

	// io is held for each read and write.
	io sync.Mutex
	// lastRead is the number of the latest read that has succeeded.
	lastRead uint64
}

// A view is a row as it was stored. Only its seats' seen changes.
type view struct {
	row
	value, stamp []byte
	// restored is set if row has seats that value has lost.
	restored bool
	// held is in the order of row.Seats.
	held []*held
	byID map[ID]*held
}

// held is what all views of a seat share.
type held struct {
	seen atomic.Int64
}

func (h *held) touch(now int64) {
	if h.seen.Load() != now { // spares the other cores' caches
		h.seen.Store(now)
	}
}

// find returns the user's seat, or nil. v may be nil.
func (v *view) find(ids []ID) *held {
	if v == nil {
		return nil
	}
	for _, id := range ids {
		if seat := v.byID[id]; seat != nil {
			return seat
		}
	}
	return nil
}

// clockSlack is how far another node's clock may be ahead.
const clockSlack = time.Minute

// draft returns a copy of the row with the uses that this node has seen.
func (v *view) draft(now int64) *row {
	r := v.row
	r.Seats, r.Freed = slices.Clone(r.Seats), slices.Clone(r.Freed)
	for i := range r.Seats {
		e := &r.Seats[i]
		e.Seen = max(e.Seen, v.held[i].seen.Load())
		if e.Seen > now+clockSlack.Milliseconds() { // the clock has been set back
			e.Seen = now
		}
	}
	return &r
}

func (p *pool) install(r *row, value, stamp []byte, restored bool, now int64) {
	old := p.view.Load()
	v := &view{row: *r, value: value, stamp: stamp, restored: restored, held: make([]*held, len(r.Seats)), byID: make(map[ID]*held, len(r.Seats))}
	for i, e := range r.Seats {
		seat := old.find(e.IDs)
		if seat == nil {
			seat = new(held)
		}
		if seen := seat.seen.Load(); seen < e.Seen || seen > now+clockSlack.Milliseconds() {
			seat.seen.CompareAndSwap(seen, e.Seen)
		}
		v.held[i] = seat
		for _, id := range e.IDs {
			v.byID[id] = seat
		}
	}
	p.view.Store(v)
}

// read needs p.io. Unless whole is set, it goes by the stamp.
func (t *Table) read(ctx context.Context, p *pool, whole bool) error {
	number := p.reads.Add(1)
	p.stale.Store(false)
	c, old := t.config.Collection, p.view.Load()
	stamp, err := c.Get(ctx, stampPrefix+p.license)
	if err == nil && !whole && old != nil && stamp != nil && slices.Equal(stamp, old.stamp) {
		p.lastRead = number
		return nil
	}
	var values [][]byte
	if err == nil {
		values, err = c.GetAll(ctx, []string{p.license, stampPrefix + p.license})
	}
	var r row
	if err == nil {
		r, err = decode(values[0])
	}
	if err != nil {
		p.stale.Store(true)
		return err
	}
	restored := false
	if old != nil && (old.restored || old.Epoch != r.Epoch || old.Version > r.Version) {
		if values[0] == nil {
			r.IdleMillis = old.IdleMillis
		}
		restored = r.adopt(old.draft(t.now()))
	}
	p.install(&r, values[0], values[1], restored, t.now())
	p.lastRead = number
	return nil
}

// update has change edit the latest row, and stores the result if change says so. It
// returns change's error or the store's.
func (t *Table) update(ctx context.Context, p *pool, change func(r *row, now int64) (changed bool, err error)) error {
	begun := p.reads.Load()
	p.io.Lock()
	defer p.io.Unlock()
	// Callers that have waited together share one read.
	outdated := p.view.Load() == nil || p.stale.Load() || t.config.Fleet != nil && p.lastRead <= begun
	for conflict := false; ctx.Err() == nil; {
		if outdated || conflict {
			if err := t.read(ctx, p, conflict); err != nil {
				return err
			}
		}
		v, now := p.view.Load(), t.now()
		r := v.draft(now)
		changed, verdict := change(r, now)
		if !changed {
			return verdict
		}
		if r.Epoch == "" {
			r.Epoch = rand.Text()
		}
		r.Version++
		value, stamp := r.encode(), []byte(rand.Text())
		swapped, err := t.config.Collection.CompareAndSwap(ctx,
			store.Swap{Key: p.license, Old: v.value, New: value}, store.Swap{Key: stampPrefix + p.license, Old: v.stamp, New: stamp})
		if err != nil {
			p.stale.Store(true)
			return err
		}
		if swapped {
			p.install(r, value, stamp, false, now)
			t.config.OnCount(p.license, r.inUse(now))
			return verdict
		}
		conflict = true
	}
	return ctx.Err()
}

// inUse leaves out the seats that have lapsed.
func (r *row) inUse(now int64) (n int) {
	for _, e := range r.Seats {
		if r.IdleMillis == 0 || now-e.Seen < r.IdleMillis {
			n++
		}
	}
	return n
}

// loaded returns the view, which it reads if there is none.
func (t *Table) loaded(ctx context.Context, license string) (*view, error) {
	p := t.pool(license)
	if p.view.Load() == nil {
		if _, err := t.snapshot(ctx, license, true); err != nil {
			return nil, err
		}
	}
	return cmp.Or(p.view.Load(), &view{}), nil
}

// snapshot returns a copy of the row. Unless latest is set, the one in memory will do.
func (t *Table) snapshot(ctx context.Context, license string, latest bool) (r *row, err error) {
	p := t.pool(license)
	if v := p.view.Load(); v != nil && !latest {
		return v.draft(t.now()), nil
	}
	err = t.update(ctx, p, func(draft *row, _ int64) (bool, error) {
		r = draft
		return false, nil
	})
	return r, err
}
