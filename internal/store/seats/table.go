package seats

import (
	"cmp"
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Config is what a [Table] needs.
type Config struct {
	Collection store.Collection
	// Fleet is nil unless other nodes write to the collection.
	Fleet Fleet
	// Sealer returns what seals the labels, which name people.
	Sealer func() *store.Sealer
	Now    func() time.Time
	// OnCount learns how many of a license's seats are in use, after each write.
	OnCount func(license string, inUse int)
}

// A Fleet is the nodes that share a store.
type Fleet interface {
	// Err returns why the store is out of reach, or nil.
	Err() error
	// WithoutSeats returns the number of nodes that run a release which knows no seats.
	WithoutSeats() int
}

// A Table has the seats of all licenses in one store. It is safe for concurrent use.
type Table struct {
	config Config
	pools  *xsync.Map[string, *pool]
	// lastDown is when the store was last seen to be out of reach.
	lastDown atomic.Int64

	ctx      context.Context
	cancel   context.CancelFunc
	follow   sync.Once
	follower sync.WaitGroup
}

// New returns a table that does no I/O until it is used. Call [Table.Tick] each
// second, and [Table.Close] at the end.
func New(config Config) *Table {
	t := &Table{config: config, pools: xsync.NewMap[string, *pool]()}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

const (
	// saveEvery is how far the store may be behind on a seat's last use, or half of the idle time if that is less.
	saveEvery = time.Minute
	// In a fleet a seat lapses fleetLag late, since a use at its last moment is stored a tick later.
	fleetLag = 3 * time.Second
	// After an outage no seat lapses for recovery, so that each node can store what it has seen meanwhile.
	recovery = 10 * time.Second
	// A pool that nobody uses leaves memory after forgetAfter. Named seats stay longer, to be served in an outage.
	forgetAfter, forgetNamedAfter = time.Hour, 7 * 24 * time.Hour
	maxLabel                      = 200
)

func (t *Table) now() int64 { return t.config.Now().UnixMilli() }

func (t *Table) recovering() bool {
	down := t.lastDown.Load()
	return down != 0 && (time.Duration(t.now()-down)*time.Millisecond).Abs() < recovery
}

// lag is how long after its idle time a seat lapses.
func (t *Table) lag() time.Duration {
	switch {
	case t.config.Fleet == nil:
		return 0
	case t.recovering():
		return 100 * 365 * 24 * time.Hour
	}
	return fleetLag
}

func (t *Table) pool(license string) *pool {
	if t.config.Fleet != nil {
		t.follow.Do(func() { t.follower.Go(t.watch) })
	}
	p, ok := t.pools.Load(license)
	if !ok {
		license = strings.Clone(license) // it may be part of a request's state
		p, _ = t.pools.LoadOrStore(license, &pool{license: license})
	}
	p.used.Store(t.now())
	return p
}

// watch reads each row that another node has changed. What fails here is left to [Table.Tick].
func (t *Table) watch() {
	refresh := func(p *pool) {
		p.io.Lock()
		defer p.io.Unlock()
		_ = t.read(t.ctx, p, false)
	}
	for t.ctx.Err() == nil {
		_ = t.config.Collection.Watch(t.ctx, func(license string) error {
			if p, ok := t.pools.Load(license); ok {
				refresh(p)
			} else if license == store.AnyKey {
				for _, p := range t.pools.Range {
					refresh(p)
				}
			}
			return nil
		})
		select {
		case <-t.ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

// Tick stores the uses that are due, and forgets the pools that nobody uses.
func (t *Table) Tick(ctx context.Context) error {
	if t.config.Fleet != nil && t.config.Fleet.Err() != nil {
		t.lastDown.Store(t.now())
		return nil // the fleet reports an outage
	}
	return t.save(ctx, false)
}

// Save stores every use that is only in memory.
func (t *Table) Save(ctx context.Context) error { return t.save(ctx, true) }

// Close saves, and stops following the other nodes.
func (t *Table) Close() error {
	t.follow.Do(func() {})
	t.cancel()
	t.follower.Wait()
	return t.Save(context.Background())
}

func (t *Table) save(ctx context.Context, all bool) error {
	var failure error
	for license, p := range t.pools.Range {
		due, unsaved, lastUse := p.review(t.now())
		switch {
		case due || all && unsaved || p.stale.Load():
			err := t.update(ctx, p, func(r *row, now int64) (bool, error) {
				due, unsaved, _ := p.review(now)
				r.settle(r.terms(), now, t.lag())
				return due || all && unsaved, nil
			})
			failure = cmp.Or(failure, err)
		case !unsaved && t.now()-lastUse > p.view.Load().keepFor().Milliseconds():
			t.pools.Delete(license)
		}
	}
	return failure
}

// keepFor returns how long v stays in memory with no use. v may be nil.
func (v *view) keepFor() time.Duration {
	if v == nil || len(v.Seats) == 0 {
		return forgetAfter
	}
	return max(cmp.Or(v.terms().Idle, forgetNamedAfter), forgetAfter)
}

// review reports whether p has a use that the store lacks, and whether that is due to be stored.
func (p *pool) review(now int64) (due, unsaved bool, lastUse int64) {
	v, lastUse := p.view.Load(), p.used.Load()
	if v == nil {
		return false, false, lastUse
	}
	every := saveEvery.Milliseconds()
	if v.IdleMillis > 0 {
		every = min(every, v.IdleMillis/2)
	}
	due = v.restored
	for i, e := range v.Seats {
		seen := v.held[i].seen.Load()
		lastUse = max(lastUse, seen)
		unsaved = unsaved || seen > e.Seen
		lapsed := v.IdleMillis > 0 && now-seen > v.IdleMillis+saveEvery.Milliseconds() // and is to leave with its user's name
		due = due || lapsed || seen > e.Seen && now-e.Seen >= every || e.Seen > now+clockSlack.Milliseconds()
	}
	return due, unsaved || due, lastUse
}

func (t *Table) sealLabel(seatID, label string) []byte {
	label = strings.ToValidUTF8(label[:min(len(label), maxLabel)], "")
	return t.config.Sealer().Seal(Collection+" "+seatID, []byte(label))
}

func (t *Table) openLabel(e *entry) string {
	label, _, err := t.config.Sealer().Open(Collection+" "+e.Name, e.Label)
	if err != nil {
		return "(stored under another secret)"
	}
	return string(label)
}
