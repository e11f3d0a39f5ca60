package state

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// RevocationsUnknown returns why no license may pass: under `on_error deny`, this
// node has never read its fleet's revocations.
func (h *Handle) RevocationsUnknown() error { return h.peers().revocationsUnknown() }

// CompleteIDs is [revocation.Set.Complete] with the licenses that have a record or usage.
func (h *Handle) CompleteIDs(ctx context.Context, ids []string, revoking bool) error {
	// After a failed flush the ledger lacks only the newest licenses, whose ids are then not completed.
	flushed := sync.OnceValue(func() usage.Source {
		source, _ := h.Usage()
		return source
	})
	return h.Revoked.Complete(ids, revoking, func(id string, visit func(string)) error {
		if id == "" {
			if err := h.Records.EachID(visit); err != nil {
				return err
			}
		} else if h.HasRecord(ctx, id) {
			visit(id)
			return nil
		}
		source := flushed()
		return source.Ledger.Scan(ctx, id, ledger.HourOf(source.Now), func(key ledger.Key, _ []byte, _ []ledger.Past) error {
			visit(key.License)
			return nil
		})
	})
}

// RevokeAll revokes or restores licenses, and reports for each whether that was
// a change. The ids are as [revocation.Distinct] gives them. After an error the
// changes hold all the same.
func (h *Handle) RevokeAll(ctx context.Context, ids []string, revoked bool, origin string) (changed []bool, err error) {
	changed = make([]bool, len(ids))
	entries := make([]revocation.Entry, len(ids))
	for i, id := range ids {
		changed[i] = h.Revoked.Has(id) != revoked
		entries[i] = h.Revoked.Next(id, revoked, origin)
		if end, suspended := h.Revoked.EndSuspension(id, origin); suspended && !revoked {
			changed[i] = true
			entries = append(entries, end) // the webhook that ends it may have been lost
		}
	}
	_, err = h.Revoked.Merge(entries...)
	err = h.share(ctx, entries, err)
	for i, id := range ids {
		if changed[i] {
			h.jobs.log().Info("revocation changed", zap.String("license_id", id), zap.Bool("revoked", revoked), zap.String("origin", origin))
		}
	}
	return changed, err
}

// ImportRevocations merges entries that an export had. They keep their dates, so
// they undo no later change, and are no news to tell of.
func (h *Handle) ImportRevocations(ctx context.Context, entries []revocation.Entry) error {
	applied, err := h.Revoked.MergeRemote(entries)
	return h.share(ctx, applied, err)
}

// ErrUnsaved is matched when a change to the revocations is only in memory.
var ErrUnsaved = errors.New("the change is in effect, but a restart would undo it until the store can be written again")

// share tells the fleet of entries that were merged with the error err, and
// says what is left undone. It then queues their events.
func (h *Handle) share(ctx context.Context, entries []revocation.Entry, err error) error {
	defer h.queueDeferred()
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUnsaved, err)
	}
	if len(entries) > 0 {
		if shareErr := h.peers().Share(ctx, entries); shareErr != nil {
			err = errors.Join(err, fmt.Errorf("the change is in effect on this node only, and reaches the others when Redis is back: %w", shareErr))
		}
	}
	return err
}

// Announce implements webhook.Host. After an error from a store, the change holds
// on this node all the same.
func (h *Hub) Announce(ctx context.Context, issuer string, notices []revocation.Notice, entries []revocation.Entry) error {
	ready, ok := h.Enter(ctx)
	if !ok {
		return ErrNotRunning
	}
	defer ready.Leave()
	return ready.announce(context.WithoutCancel(ctx), issuer, notices, entries)
}

func (h *Handle) announce(ctx context.Context, issuer string, notices []revocation.Notice, entries []revocation.Entry) error {
	h.announcing.Lock()
	for _, n := range notices {
		// An older event may be the replay of one whose notice has been pruned.
		if e, news := h.Revoked.NextNotice(issuer, n); news && time.Since(n.Happened) < online.KeepFor {
			entries = append(entries, e)
		}
	}
	news, err := h.Revoked.Merge(entries...)
	h.announcing.Unlock()
	for _, e := range news {
		h.jobs.log().Info("a webhook took effect", zap.String("entry", e.ID), zap.Bool("bars", e.Revoked))
	}
	return h.share(ctx, news, err)
}

// pruneNotices drops the notices that are older than any record.
func (h *Handle) pruneNotices() error {
	before := time.Now().Add(-online.KeepFor).Add(-time.Duration(h.hub.issuers.longest.Load()))
	old, err := h.Revoked.Prune(before)
	if old != nil {
		err = errors.Join(err, h.peers().unshare(h.jobs.ctx, old))
	}
	return err
}
