package state

import (
	"context"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// LockFor is how long a node that dies keeps a name locked in its fleet. Work under a lock must end sooner.
const LockFor = 30 * time.Second

const lockPoll = 25 * time.Millisecond

// Lock waits until no other caller, on any node, has name, or until ctx ends.
func (h *Handle) Lock(ctx context.Context, name string) (unlock func(), err error) {
	unlockHere, err := h.locks.lock(ctx, name)
	if err != nil {
		return nil, err
	}
	locks, digest := h.Backend(), cache.Sum(name)
	if locks == h.Embedded() { // a stored lock would only outlast a crash
		return unlockHere, nil
	}
	for {
		// A lock that Redis has given must not be dropped because the caller has left.
		won, err := locks.TryLock(context.WithoutCancel(ctx), digest, LockFor)
		if won {
			expires := time.Now().Add(LockFor)
			return func() {
				if time.Now().Before(expires) { // or else it may be another's by now
					_ = locks.Unlock(context.WithoutCancel(ctx), digest) // failing that, it expires
				}
				unlockHere()
			}, nil
		}
		if err == nil && !idle.Sleep(ctx, lockPoll, nil) {
			err = ctx.Err()
		}
		if err != nil {
			unlockHere()
			return nil, err
		}
	}
}

// namedLocks are the locks of this process.
type namedLocks struct {
	mu sync.Mutex
	// held has a channel that is closed when the name is free again.
	held map[string]chan struct{}
}

func (l *namedLocks) lock(ctx context.Context, name string) (unlock func(), err error) {
	for {
		freed, won := l.try(name)
		if won {
			return func() { l.unlock(name) }, nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *namedLocks) try(name string) (freed <-chan struct{}, won bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if freed, held := l.held[name]; held {
		return freed, false
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	l.held[name] = make(chan struct{})
	return nil, true
}

func (l *namedLocks) unlock(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.held[name])
	delete(l.held, name)
}
