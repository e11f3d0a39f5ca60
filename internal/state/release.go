package state

import (
	"context"
	"fmt"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

// ReleaseUnits is [meter.Meter.Release] with an entry in the audit log for each row.
// The rows that it returns have been released, also after an error.
func (h *Handle) ReleaseUnits(ctx context.Context, license, origin string) ([]meter.Released, error) {
	released, err := h.Meter().Release(ctx, license)
	if len(released) == 0 {
		return nil, err
	}
	entries := make([]audit.Entry, len(released))
	for i, r := range released {
		detail := fmt.Sprintf("meter=%s units=%d", r.Key.Meter, r.Units)
		entries[i] = audit.Entry{Kind: audit.Release, License: r.Key.License, Origin: origin, Detail: detail}
	}
	h.audit.Record(entries...)
	return released, err
}
