package usage

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

func FuzzOptions(f *testing.F) {
	f.Add("day", "2026-11", "", "")
	f.Add("", "", "2026-11-01", "2026-11-30")
	f.Fuzz(func(t *testing.T, by, month, from, to string) {
		q, err := Options{By: by, Month: month, From: from, To: to}.Parse()
		if days := q.rangeAt(500_000, ledger.Cycle{Anchor: 31}); err == nil && (days.start < 0 || days.start >= days.end || q.ranged() != (month+from+to != "")) {
			t.Errorf("got %+v", q)
		}
	})
}
