package state

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// Online describes a source that asks an issuer.
type Online struct {
	Issuer online.Issuer
	Timing online.Timing
	// Windows caps the calls of all sources with this issuer's name.
	Windows []callcap.Window
	// Settings is whatever else sets the source apart, such as keys and tokens.
	Settings string
}

// issuers keeps one source for each distinct [Online], so that blocks and
// reloads with the same settings share look-ups and refreshes.
type issuers struct {
	mu       sync.Mutex
	sources  map[cache.Digest]*sharedSource
	caps     map[string]*callcap.Cap
	retiring sync.WaitGroup
	// longest is the most that any source has let an approval serve, in nanoseconds.
	longest atomic.Int64
}

type sharedSource struct {
	*online.Source
	users int
}

// linger is how long a replaced source must go unused before it closes. Its
// requests have look-ups to finish, and its open streams need refreshes.
const linger = 30 * time.Second

// Online returns the source for o, and the function that gives it back.
func (h *Hub) Online(o Online) (src *online.Source, release func()) {
	capID := issuer.Scope(o.Issuer.Name(), fmt.Sprint(o.Windows))
	id := cache.Sum(issuer.Scope(o.Issuer.Scope(), o.Settings, capID, fmt.Sprint(o.Timing)))
	is := &h.issuers
	is.mu.Lock()
	defer is.mu.Unlock()
	if is.sources == nil {
		is.sources, is.caps = map[cache.Digest]*sharedSource{}, map[string]*callcap.Cap{}
	}
	if is.caps[capID] == nil {
		is.caps[capID] = callcap.New(o.Windows...)
	}
	is.longest.Store(max(is.longest.Load(), int64(o.Timing.TTL+o.Timing.Grace)))
	shared := is.sources[id]
	if shared == nil {
		shared = &sharedSource{Source: online.New(online.Config{
			Issuer: o.Issuer, Timing: o.Timing, Cap: is.caps[capID],
			// What an earlier source with these settings left in memory may be stale.
			ID:     id.In(cache.Sum(time.Now().String())),
			Memory: h.Memory, Records: currentRecords{h}, Shared: h.sharedRecords,
			Notices: func() *revocation.Set { return h.Revoked },
			Log:     h.log.Load, Observe: h.Metrics.IssuerCalls(o.Issuer.Name()),
			OnHealth: h.issuerHealth(o.Issuer.Name()),
		})}
		is.sources[id] = shared
	}
	shared.users++
	return shared.Source, func() {
		is.mu.Lock()
		defer is.mu.Unlock()
		if shared.users--; shared.users == 0 {
			delete(is.sources, id)
			is.retire(h.life, shared.Source)
		}
	}
}

func (is *issuers) retire(life context.Context, src *online.Source) {
	is.retiring.Go(func() {
		for src.Used() && life.Err() == nil {
			select {
			case <-life.Done():
			case <-time.After(linger):
			}
		}
		src.Close()
	})
}

// close follows the end of the hub's life.
func (is *issuers) close() {
	is.mu.Lock()
	defer is.mu.Unlock()
	for _, shared := range is.sources {
		shared.Close()
	}
	is.retiring.Wait()
}

// sharedRecords follows a reload that changes the secret or the Redis.
func (h *Hub) sharedRecords() online.Shared {
	node := h.Fleet()
	if node == nil {
		return nil
	}
	return online.NewShared(node.Conn, h.Secret())
}

// currentRecords follows a reload that changes the secret.
type currentRecords struct{ hub *Hub }

func (c currentRecords) Load(ctx context.Context, scope, key string) ([]byte, error) {
	return c.hub.records.Load().Load(ctx, scope, key)
}

func (c currentRecords) Save(ctx context.Context, scope, key string, record []byte, keepUntil time.Time) error {
	return c.hub.records.Load().Save(ctx, scope, key, record, keepUntil)
}
