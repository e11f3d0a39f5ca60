package reporter

import (
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// peersCollection has a [store.Set] for each account, of the reporters that are running.
	peersCollection = "keygen-reporters"
	// maxPeers bounds that set. What further reporters leave waits for [rescanEvery].
	maxPeers = 1024
	// maxHeartbeatEvery is the time between heartbeats, unless the interval is shorter.
	maxHeartbeatEvery = 10 * time.Second
	// leaseSlack is the time that a node has to store its last uses, on top of two heartbeats.
	leaseSlack = 5 * time.Second
)

// peers is one reporter's view of the fleet's reporters for its account.
type peers struct {
	*Reporter
	id    string
	lease time.Duration
	// known is the set as the last heartbeat found it.
	known map[string]time.Time
}

// watchPeers holds a lease until ctx ends, and has the next round scan the ledger when
// another reporter's has expired. It does not give the lease back, so a clean stop is
// taken over as a crash is. It runs apart from the rounds, which can take hours.
func (r *Reporter) watchPeers(ctx context.Context) {
	every := min(r.config.Interval, maxHeartbeatEvery)
	p := &peers{Reporter: r, id: rand.Text(), lease: 2*every + leaseSlack}
	for warned := false; ; {
		// An outage of Redis is logged where it is noticed.
		err := p.heartbeat(ctx)
		if !warned && (errors.Is(err, store.ErrNotAllowed) || errors.Is(err, store.ErrFull)) {
			warned = true
			r.config.Log().Warn("this node cannot join the fleet's reporters in Redis, so the uses that it leaves may reach Keygen an hour late", zap.Error(err))
		}
		if !idle.Sleep(ctx, every, nil) {
			return
		}
	}
}

func (p *peers) heartbeat(ctx context.Context) error {
	if !p.usage.UsesRedis() {
		return nil
	}
	backend := p.usage.Backend()
	set := store.Set{Collection: backend.Collection(peersCollection), Key: strconv.FormatUint(p.account, 16), Now: time.Now}
	// The renewal comes first, so that a reporter which takes over is itself watched.
	if _, err := set.Add(ctx, p.id, time.Now().Add(p.lease), maxPeers); err != nil {
		return err
	}
	running, err := set.Members(ctx)
	if err != nil {
		return err
	}
	for id := range p.known {
		if _, ok := running[id]; !ok && p.takesOver(ctx, backend, id) {
			p.scanDue.Store(true)
		}
	}
	p.known = running
	return nil
}

// takesOver elects one of the reporters that have the same access. In doubt it says
// yes, since a second scan only costs time.
func (p *peers) takesOver(ctx context.Context, locks store.Locks, departed string) bool {
	won, err := locks.TryLock(ctx, cache.Sum(issuer.Scope(peersCollection, departed, p.config.Access)), p.lease)
	return won || err != nil
}
