package redis

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// follow keeps the member's revocations and the fleet's the same.
func (n *Node) follow(ctx context.Context) {
	caughtUp := sync.OnceFunc(func() { close(n.caughtUp) })
	// unsent is set while Redis lacks some of the member's entries. They wait until
	// it takes writes, so that a full Redis is not read in full again and again.
	unsent := false
	for ctx.Err() == nil {
		var err error
		if cursor := n.cursor.Load(); cursor == nil || unsent && n.Err() == nil {
			err = n.reconcile(ctx)
			unsent = err != nil
			caughtUp()
		} else {
			err = n.advance(ctx, cursor)
		}
		if err != nil {
			pause(ctx)
		}
	}
}

func pause(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-time.After(retryEvery):
	}
}

// advance handles the events after cursor.
func (n *Node) advance(ctx context.Context, cursor *string) error {
	events, next, err := n.readStream(ctx, n.fleetKeys()[1], *cursor)
	for _, text := range events {
		var e event
		if json.Unmarshal([]byte(text), &e) != nil {
			err = errGap
			break
		}
		n.handle(e)
	}
	if errors.Is(err, errGap) || err != nil && n.published.Load() {
		n.cursor.Store(nil)
	} else {
		n.cursor.CompareAndSwap(cursor, &next)
	}
	return err
}

func (n *Node) handle(e event) {
	if e.Revocations != nil {
		n.member.MergeRevocations(e.Revocations)
	}
	for _, key := range e.Recalls {
		n.member.OnRecall(ledger.ParseKey(key))
	}
}

// reconcile gives both sides the revocations that only the other has.
func (n *Node) reconcile(ctx context.Context) error {
	started := new(noEvent) // a call for another round during this one replaces it
	n.cursor.Store(started)
	n.published.Store(false)
	remote, err := n.snapshot(ctx)
	if err != nil {
		n.cursor.Store(nil)
		if n.InitialSyncErr() != nil {
			n.unread.Store(&err)
		}
		return err
	}
	n.member.MergeRevocations(slices.Collect(maps.Values(remote.entries)))
	n.unread.Store(nil)
	if remote.generation != "" {
		n.member.SaveGeneration(n.config.Load().Database(), remote.generation)
	}
	n.cursor.CompareAndSwap(started, &remote.lastEvent)
	return n.PutRevocations(ctx, slices.DeleteFunc(n.member.Revocations(), func(e revocation.Entry) bool { return !e.Supersedes(remote.entries[e.ID]) }))
}
