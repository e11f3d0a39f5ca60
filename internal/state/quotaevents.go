package state

import (
	"context"
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A onceEvent is emitted once for a store or a fleet, which a lock remembers.
type onceEvent interface {
	Event
	lockName() string
	// lockFor returns 0 for ever.
	lockFor() time.Duration
}

// markUntilLocked has to last only until the event's lock is taken, which a crash can put off.
func markUntilLocked(e onceEvent) store.Mark {
	return store.Mark{Key: e.lockName(), Until: time.Now().Add(markFor)}
}

// A quotaEvent is a quota that has reached a threshold.
type quotaEvent struct {
	key     ledger.Key
	percent int
	meter.Status
}

func (e quotaEvent) name() string {
	if e.percent == meter.Spent {
		return QuotaSpent
	}
	return QuotaWarning
}

func (e quotaEvent) Describe() (string, map[string]any) {
	data := map[string]any{
		"license_id": e.key.License, "meter": e.key.Meter, "period": e.Period.String(),
		"limit": e.Max, "used": e.Used, "resets_at": e.resetsAt(),
	}
	if e.percent != meter.Spent {
		data["percent"] = e.percent
	}
	return e.name(), data
}

func (e quotaEvent) Mark() store.Mark { return markUntilLocked(e) }

func (e quotaEvent) resetsAt() string {
	if e.Reset.IsZero() {
		return ""
	}
	return e.Reset.UTC().Format(time.RFC3339)
}

func (e quotaEvent) lockName() string {
	return fmt.Sprintf("told2 %d%% of %d %s %q %q until %s", e.percent, e.Max, e.Period, e.key.License, e.key.Meter, e.resetsAt())
}

// oldLockName is the name that earlier releases use. They know only the thresholds
// of 80 and 100, and emit each once in a period whatever the limit.
func (e quotaEvent) oldLockName() (name string, exists bool) {
	name = fmt.Sprintf("told1 %s %s %q %quntil %s", e.name(), e.Period, e.key.License, e.key.Meter, e.resetsAt())
	return name, e.percent == 80 || e.percent == meter.Spent
}

func (e quotaEvent) lockFor() time.Duration {
	if e.Reset.IsZero() {
		return 0
	}
	return time.Until(e.Reset) + time.Hour
}

// emitEach emits the event of each threshold, and returns those that have had theirs, now or earlier.
func (h *Handle) emitEach(ctx context.Context, reached meter.Thresholds, event func(percent int) onceEvent) (emitted meter.Thresholds, err error) {
	for percent := range reached.All() {
		if err := h.emitOnce(ctx, event(percent)); err != nil {
			return emitted, err
		}
		emitted = emitted.With(meter.ThresholdsOf(percent))
	}
	return emitted, nil
}

// emitOnce emits e unless the store, or the fleet's, remembers it for this period and limit.
//
// An earlier release's lock names no limit, so it stands for the first limit that is
// checked against it. A third lock says that this has happened.
func (h *Handle) emitOnce(ctx context.Context, e onceEvent) error {
	locks := h.Locks()
	quota, _ := e.(quotaEvent) // earlier releases have no other
	oldName, hasOld := quota.oldLockName()
	own, old, accounted := cache.Sum(e.lockName()), cache.Sum(oldName), cache.Sum("accounted for "+oldName)
	taken, err := locks.Locked(ctx, []cache.Digest{own, old, accounted})
	if err != nil || taken[0] {
		return err
	}
	lock := func(names ...cache.Digest) (wonLast bool, err error) {
		for _, name := range names {
			if wonLast, err = locks.TryLock(ctx, name, e.lockFor()); err != nil {
				return false, err
			}
		}
		return wonLast, nil
	}
	if hasOld && taken[1] && !taken[2] && !h.hasOwnQuota(quota.key.License) {
		_, err := lock(own, accounted)
		return err
	}
	// The locks come after the queuing, so that a crash in between loses nothing.
	if err := h.notifier().TryQueue(e); err != nil {
		return err
	}
	names := []cache.Digest{own}
	if hasOld && h.UsesRedis() && !taken[2] { // a node of an earlier release must not repeat it
		names = []cache.Digest{accounted, old, own}
	}
	first, err := lock(names...)
	if first {
		h.hub.events.emit(e)
	}
	return err
}

// hasOwnQuota reports whether the vendor has set a license's quota or its plan. Earlier
// releases cannot do that, so their warning was about another limit.
func (h *Handle) hasOwnQuota(id string) bool {
	records, _ := h.Records.GetAll(h.jobs.ctx, []string{id}) // a record that cannot be read tells nothing
	if len(records) == 0 || records[0] == nil {
		return false
	}
	stamps := records[0].Stamps
	return stamps[record.Quota] != 0 || stamps[record.Entitlements] != 0
}
