package meter

import (
	"fmt"
	"time"
)

// resolveDoubt takes a write that had no answer to have arrived, once its holder may have
// expired. The row then no longer tells, and a bill must not be too high. It returns that write's new units.
func (a *account) resolveDoubt(now time.Time) (assumed int64) {
	if a.inDoubtAt != 0 && now.UnixMicro()-a.inDoubtAt >= holderTTL.Microseconds() {
		a.inDoubtAt = 0
		for i := range a.leases {
			l := &a.leases[i]
			assumed += max(l.sent-l.Recorded, 0)
			l.Recorded = max(l.Recorded, l.sent)
		}
	}
	return assumed
}

// warnOfAssumed tells the operator what the bills may lack.
func (m *Meter) warnOfAssumed(writes []write) {
	var units, rows int64
	var largest *write
	for i := range writes {
		if w := &writes[i]; w.assumed > 0 {
			units += w.assumed
			rows++
			if largest == nil || w.assumed > largest.assumed {
				largest = w
			}
		}
	}
	if largest != nil {
		m.config.Warn(fmt.Errorf("a write of usage that had no answer an hour ago is taken to have arrived; if it did not, "+
			"the bills lack units: %d in all, rows: %d, most: %d for %s", units, rows, largest.assumed, largest.Key))
	}
}
