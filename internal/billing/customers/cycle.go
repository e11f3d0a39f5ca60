package customers

import (
	"context"
	"fmt"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// MoveCycle applies r's cycle day on each of its meters now. Left to the license's next
// request, the move could fall into a later month than the one in which it was asked for.
func (s Service) MoveCycle(ctx context.Context, r *record.Record) (warnings []string) {
	lic := r.License()
	day := r.CycleDayFor(lic)
	if day == 0 || r.CycleDay == 0 && lic.IssuedAt.IsZero() { // the day of issue is known only from a key
		return nil
	}
	for _, m := range s.effective(lic).meters {
		if err := s.Handle.Meter().MoveCycle(ctx, ledger.Key{License: r.ID, Meter: m.meter}, day); err != nil {
			warnings = append(warnings, fmt.Sprintf("on the meter %s, the cycle day moves only with the license's next request: %v", m.meter, err))
		}
	}
	return warnings
}
