package report

import (
	"context"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// markEvery bounds the time without a `report` that a fleet can fail to notice.
const markEvery = 5 * time.Second

// MarkRemoved tells the fleet which of its reports this node runs without, until ctx ends. Every
// configuration runs it, since a node that has died cannot say whether its `report` is still wanted.
func MarkRemoved(ctx context.Context, h *state.Handle) {
	for wait := time.Duration(0); h.UsesRedis() && idle.Sleep(ctx, wait, nil); wait = markEvery {
		if h.Records.AnyManaged() { // or else it has no subscribers
			_ = markRemoved(ctx, h) // the store reports its own failures
		}
	}
}

func markRemoved(ctx context.Context, h *state.Handle) error {
	log := sentLog{h.Backend().Collection(Collection)}
	return log.each(ctx, activationPrefix, activationPrefix+"~", func(items []store.Item) error {
		for _, item := range items {
			var stored activation
			if h.ReportingSince(strings.TrimPrefix(item.Key, activationPrefix)) != 0 || decode(item.Value, &stored) != nil || stored.Removed {
				continue
			}
			if err := update(ctx, log, item.Key, func(a *activation) { a.Removed = true }); err != nil {
				return err
			}
		}
		return nil
	})
}
