package state

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// Announce puts what a webhook says into effect on every node: notices from the
// named issuer, and entries that are dated already. After an error it holds on
// this node all the same.
func (h *Hub) Announce(ctx context.Context, issuer string, notices []revocation.Notice, entries []revocation.Entry) error {
	h.announcing.Lock() // so that two copies of a delivery make one notice
	for _, n := range notices {
		// An older event may be the replay of one whose notice has been pruned.
		if e, news := h.Revoked.NextNotice(issuer, n); news && time.Since(n.Happened) < online.KeepFor {
			entries = append(entries, e)
		}
	}
	news, err := h.Revoked.Merge(entries...)
	h.announcing.Unlock()
	for _, e := range news {
		h.log.Load().Info("a webhook took effect", zap.String("entry", e.ID), zap.Bool("bars", e.Revoked))
	}
	return h.share(ctx, news, err)
}

// pruneNotices drops the notices that are older than any record.
func (h *Hub) pruneNotices() error {
	before := time.Now().Add(-online.KeepFor).Add(-time.Duration(h.issuers.longest.Load()))
	old, err := h.Revoked.Prune(before)
	if node := h.Fleet(); node != nil && old != nil {
		return node.DeleteRevocations(h.life, old)
	}
	return err
}
