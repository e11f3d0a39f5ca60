package meter

import (
	"cmp"
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// Requests under two blocks' tariffs can take turns without end, so a lease's runs are bounded.
const (
	// maxUnsentRuns are kept in the order of their commits. More are merged by tariff.
	maxUnsentRuns = 8
	// maxUnrecordedRuns is reached only if writes keep failing. What those have sent is then merged too.
	maxUnrecordedRuns = 4 * maxUnsentRuns
	// keptRuns of those that the row has are for a store that loses writes.
	keptRuns = 4
)

// addUsage adds what res has used to l, with its tariff if the row may need that.
func (a *account) addUsage(l *lease, res *Reservation, used int64) {
	start := l.Used
	l.Used += used
	overrun := res.mayOverrun(used) && a.priced == nil && a.includedLeft(new(ledger.TariffOf(res.Limits, 0))) < 0
	if used == 0 || len(l.Runs) == 0 && !overrun && !a.isPriced(res.Limits) && !res.meter.mayHaveMissedAGrant(a) {
		return
	}
	tariff := ledger.TariffOf(res.Limits, res.asOf)
	if overrun {
		tariff = tariff.Exceeded()
	}
	if tariff == l.tariffAt(start) {
		return
	}
	runs := l.Runs[max(l.runsBefore(l.Recorded)-keptRuns, 0):]
	l.Runs = append(slices.Clip(runs), ledger.Run{From: start, Tariff: tariff})
	switch sent := max(l.sent, l.Recorded); {
	case len(l.Runs)-l.runsBefore(l.Recorded) > maxUnrecordedRuns:
		l.mergeRuns(l.Recorded, &a.pricing().used)
	case len(l.Runs)-l.runsBefore(sent) > maxUnsentRuns:
		l.mergeRuns(sent, &a.pricing().used)
	}
}

// mayHaveMissedAGrant reports whether a has not read its row, has been recalled, or cannot be.
func (m *Meter) mayHaveMissedAGrant(a *account) bool {
	return a.syncedAt == 0 || m.config.Fleet != nil && (a.noSpare || m.config.Fleet.Err() != nil)
}

// runsBefore returns how many runs begin before offset.
func (l *lease) runsBefore(offset int64) int {
	i, _ := slices.BinarySearchFunc(l.Runs, offset, func(r ledger.Run, offset int64) int { return cmp.Compare(r.From, offset) })
	return i
}

func (l *lease) tariffAt(offset int64) ledger.Tariff {
	if i := l.runsBefore(offset + 1); i > 0 {
		return l.Runs[i-1].Tariff
	}
	return ledger.Tariff{}
}

// mergeRuns leaves one run for each tariff from offset on. The tariff with the least room
// comes first, so a unit that was within its quota stays so.
func (l *lease) mergeRuns(offset int64, used *ledger.Tallies) {
	var tariffs []ledger.Tariff
	units := map[ledger.Tariff]int64{}
	for at := offset; at < l.Used; {
		tariff, end := l.tariffAt(at), l.Used
		if next := l.runsBefore(at + 1); next < len(l.Runs) {
			end = l.Runs[next].From
		}
		if units[tariff] == 0 {
			tariffs = append(tariffs, tariff)
		}
		units[tariff] += end - at
		at = end
	}
	slices.SortStableFunc(tariffs, func(a, b ledger.Tariff) int { return cmp.Compare(a.Included(used), b.Included(used)) })
	l.Runs = slices.Clip(l.Runs[:l.runsBefore(offset)])
	for _, tariff := range tariffs {
		l.Runs = append(l.Runs, ledger.Run{From: offset, Tariff: tariff})
		offset += units[tariff]
	}
}
