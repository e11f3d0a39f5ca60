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
	m := h.Meter()
	var err error
	if len(licenses) == 0 {
		err = m.Flush(nil)
	} else {
		err = m.FlushLicenses(licenses)
	}
	return usage.Source{Ledger: h.Ledger(), Now: time.Now(), Oldest: h.oldestHour(), Expiry: m.Expiry()}, err
}

// oldestHour returns the start of the first day whose usage is still kept.
func (h *Handle) oldestHour() ledger.Hour {
	return ledger.HourOf(time.Now().Add(-h.current.Load().history).UTC().Truncate(24 * time.Hour))
}
