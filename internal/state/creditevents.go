package state

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A creditsEvent says that a share of what a license had after its latest grant is gone.
type creditsEvent struct {
	key     ledger.Key
	percent int
	ledger.Balance
}

func (e creditsEvent) Describe() (string, map[string]any) {
	data := map[string]any{"license_id": e.key.License, "meter": e.key.Meter, "credits": e.Left}
	if e.percent == meter.Spent {
		return CreditsSpent, data
	}
	data["percent"] = e.percent
	return CreditsLow, data
}

func (e creditsEvent) Mark() store.Mark { return markUntilLocked(e) }

// lockName has the sum of all grants, so each top-up arms the thresholds again.
func (e creditsEvent) lockName() string {
	return fmt.Sprintf("told2 %d%% of credits %q %q after %d", e.percent, e.key.License, e.key.Meter, e.Granted)
}

func (creditsEvent) lockFor() time.Duration { return 0 }

// An overageEvent is a period's first unit past a quota.
type overageEvent struct{ quota quotaEvent }

func (e overageEvent) Describe() (string, map[string]any) {
	_, data := e.quota.Describe()
	data["overage"], data["overage_limit"] = e.quota.Overage, e.quota.Limit.Overage
	return OverageStarted, data
}

func (e overageEvent) Mark() store.Mark       { return markUntilLocked(e) }
func (e overageEvent) lockName() string       { return e.quota.lockName() + " overage" }
func (e overageEvent) lockFor() time.Duration { return e.quota.lockFor() }

// checkCredits is [Handle.checkQuota] for the credits behind the check's quota.
func (h *Handle) checkCredits(ctx context.Context, check quotaCheck, s *meter.Snapshot) (meter.Thresholds, error) {
	credits := s.Credits
	if credits.Granted != check.Levels.Granted { // a top-up has come since, and has thresholds of its own
		return check.due, nil
	}
	left := credits.Left
	if check.refused > left+s.Limits[0].Unspent() && check.refused <= credits.Peak {
		left = 0
	}
	return h.emitEach(ctx, check.due.ReachedAt(meter.PercentUsed(credits.Peak, left)), func(percent int) onceEvent {
		return creditsEvent{check.Key, percent, credits.Balance}
	})
}

func (h *Handle) checkOverage(ctx context.Context, check quotaCheck, status meter.Status) (meter.Thresholds, error) {
	if status.Overage == 0 || status.Unspent() > 0 { // it may be past another quota
		return meter.Thresholds{}, nil
	}
	return h.emitEach(ctx, check.due, func(percent int) onceEvent { return overageEvent{quotaEvent{check.Key, percent, status}} })
}
