// Package books keeps the vault's money: what sponsors were funded with, and
// what they and each license have spent. Start from [Open], then
// [Books.Reserve] and [Hold.Settle].
//
// A sponsor is a total quota of the meter, and a license's budgets are quotas
// on another row. A journal of holds makes both exact after a crash.
package books

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/redis"
)

// The versions of the stored formats.
const (
	sponsorsVersion = 1
	journalVersion  = 2
)

var errClosed = errors.New("the books are closed")

// Config configures [Books]. Only Dir is required.
type Config struct {
	Dir string
	// Redis counts in place of the embedded store. "-vault" is added to its prefix.
	Redis *redis.Config
	// Audit must stay open until [Books.Close] has returned.
	Audit *audit.Log
	Log   *zap.Logger
}

// Books are safe for concurrent use. Close them when done.
type Books struct {
	config Config
	db     *bolt.DB
	redis  *redis.Node
	meter  *meter.Meter
	// failing is for the store.
	failing, auditFailing atomic.Bool

	sponsorsMu sync.Mutex // held to replace sponsors
	sponsors   atomic.Pointer[map[string]account]
	// idsByName has the oldest sponsor of each name.
	idsByName atomic.Pointer[map[string]string]

	// mu keeps the journal in the order in which settlements reach the meter.
	mu      sync.Mutex
	journal *journal
	lastID  uint64
	open    map[uint64]*Hold
	// unflushed are settled, and may not be in the store yet.
	unflushed []record
	// underfunded has the sponsors whose latest call did not fit their funds.
	underfunded map[string]bool
	// exhaustionAuditedAt is when each row's exhaustion was last audited.
	exhaustionAuditedAt map[ledger.Key]time.Time
	compacting, closed  bool
	compactions         sync.WaitGroup
}

// Open opens the books in config.Dir, and settles what a crash left open. While
// they are open, another Open fails with [bolt.ErrLocked].
func Open(config Config) (*Books, error) {
	config.Log = cmp.Or(config.Log, zap.NewNop())
	db, err := bolt.Open(config.Dir)
	if errors.Is(err, bolt.ErrLocked) {
		return nil, fmt.Errorf("%s: %w; stop that one, or give each vault its own directory", config.Dir, bolt.ErrLocked)
	} else if err != nil {
		return nil, err
	}
	b := &Books{config: config, db: db, open: map[uint64]*Hold{}, underfunded: map[string]bool{}, exhaustionAuditedAt: map[ledger.Key]time.Time{}}
	if err := b.start(context.Background()); err != nil {
		return nil, errors.Join(err, b.closeStores())
	}
	return b, nil
}

func (b *Books) start(ctx context.Context) error {
	if err := b.loadSponsors(); err != nil {
		return err
	}
	counting := meter.Config{Store: b.db, Reclaims: true, Health: b.onStoreHealth}
	if b.config.Redis != nil {
		config := *b.config.Redis
		config.Prefix = cmp.Or(config.Prefix, "tollgate") + "-vault"
		b.redis = redis.NewNode(config, member{b})
		counting.Store, counting.Fleet = b.redis.Conn, peers{b.redis}
	}
	b.meter = meter.New(counting) // it writes nothing before the first hold
	b.journal = &journal{path: filepath.Join(b.config.Dir, journalName), node: b.meter.Node()}
	var err error
	if b.redis != nil {
		err = cmp.Or(b.redis.Join(), b.redis.Err())
	}
	if err == nil {
		err = b.recoverFrom(ctx, b.journal.path, counting.Store)
	}
	if err == nil {
		err = b.journal.rewrite(nil)
	}
	if err != nil {
		return errors.Join(err, b.meter.Close())
	}
	return nil
}

// Store returns the embedded store, which the books close, for the vault's other settings.
func (b *Books) Store() *bolt.DB { return b.db }

// Failing reports whether the latest spending could not be stored.
func (b *Books) Failing() bool { return b.failing.Load() }

func (b *Books) onStoreHealth(err error) {
	switch was := b.failing.Swap(err != nil); {
	case err != nil && !was:
		b.config.Log.Error("spending cannot be stored; calls are refused once the money in reserve is gone", zap.Error(err))
	case err == nil && was:
		b.config.Log.Info("spending is stored again")
	}
}

func (b *Books) appendAudit(e audit.Entry) {
	if b.config.Audit == nil {
		return
	}
	b.noteAudit(b.config.Audit.Append(e))
}

// noteAudit logs only the first of a run of failures.
func (b *Books) noteAudit(err error) {
	if wasFailing := b.auditFailing.Swap(err != nil); err != nil && !wasFailing {
		b.config.Log.Error("the audit log cannot be written, so `usage` will lack calls", zap.Error(err))
	}
}

// Close charges the holds that are still open in full, and stores everything.
// After an error, the next [Open] finishes the job.
func (b *Books) Close() error {
	b.mu.Lock()
	if b.closed {
		b.mu.Unlock()
		return nil
	}
	b.closed = true
	for _, h := range b.open {
		b.appendAudit(h.record.expiredEntry(b.journal.node))
		h.settle(Use{Cost: h.record.MaxCost})
	}
	b.mu.Unlock()
	b.compactions.Wait()
	err := b.meter.Close()
	return errors.Join(err, b.journal.close(err == nil), b.closeStores())
}

func (b *Books) closeStores() (err error) {
	if b.redis != nil {
		err = b.redis.Close()
	}
	return errors.Join(err, b.db.Close())
}
