package state

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
)

// Usage returns the ledger, with all that this process has counted for the given
// licenses, or for every license if none is given. After an error it can still
// be read, and lacks the latest usage.
func (h *Handle) Usage(licenses ...string) (usage.Source, error) {
	wanted := make(map[string]bool, len(licenses))
	for _, id := range licenses {
		wanted[id] = true
	}
	m := h.Meter()
	err := m.Flush(func(key ledger.Key) bool { return len(wanted) == 0 || wanted[key.License] })
	return usage.Source{Ledger: h.Ledger(), Now: time.Now(), Oldest: h.oldestHour(), ExpiredBefore: m.ExpiredBefore()}, err
}

// oldestHour returns the start of the first day whose usage is still kept.
func (h *Handle) oldestHour() ledger.Hour {
	return ledger.HourOf(time.Now().Add(-h.current.Load().history).UTC().Truncate(24 * time.Hour))
}
