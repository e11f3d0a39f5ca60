package state

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A LossError says what a hub has had to drop, because no store took it.
type LossError struct {
	// Units went unbilled.
	Units int64
	// Kept is set if the file of counters has them, for the next start.
	Kept bool
	// Verdicts is set if revocations or issuers' answers are lost too.
	Verdicts bool
	Cause    error
}

func (e *LossError) Error() string {
	text := fmt.Sprintf("%d units of usage could not be stored, and are unbilled", e.Units)
	if e.Kept && e.Units > 0 {
		text += " until the gateway starts again on this data directory"
	}
	if e.Verdicts {
		text += "; the latest revocations or issuers' answers are lost"
	}
	return fmt.Sprintf("%s: %v", text, e.Cause)
}

func (e *LossError) Unwrap() error { return e.Cause }

// maxListed bounds the rows that the log names in a loss.
const maxListed = 1000

// reportLoss logs and returns what is still unsaved after a last try, which
// failed for cause if that is not nil.
func (h *Handle) reportLoss(meters []*meter.Meter, cause error) error {
	verdictsErr := h.saveUnsaved()
	kept := true
	unsaved := map[ledger.Key]int64{}
	for _, m := range meters {
		units := m.Unsaved()
		if len(units) > 0 { // a request may have settled since the last try
			cause = cmp.Or(cause, m.Sync())
			units = m.Unsaved()
			kept = kept && m.Kept()
		}
		for key, n := range units {
			unsaved[key] += n
		}
	}
	loss := &LossError{Units: billable(unsaved), Kept: kept, Verdicts: verdictsErr != nil, Cause: cmp.Or(cause, verdictsErr)}
	if loss.Cause == nil || loss.Units == 0 && !loss.Verdicts {
		return cause
	}
	keys := slices.SortedFunc(maps.Keys(unsaved), func(a, b ledger.Key) int { return cmp.Compare(unsaved[b], unsaved[a]) })
	listed := map[string]int64{}
	for _, key := range keys[:min(len(keys), maxListed)] {
		listed[key.String()] = unsaved[key]
	}
	h.jobs.log().Error(loss.Error(), zap.Int64("units", loss.Units), zap.Any("by_license_and_meter", listed))
	return loss
}

// billable leaves out the external counter, since the same requests are on a block's meter.
func billable(units map[ledger.Key]int64) (total int64) {
	for key, n := range units {
		if key.Meter != ledger.ExternalMeter {
			total += n
		}
	}
	return total
}
