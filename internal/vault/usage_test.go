package vault

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

func TestUsageSumsAMonthsCalls(t *testing.T) {
	dir := t.TempDir()
	log := must(audit.Open(filepath.Join(dir, AuditFile)))
	defer log.Close()
	march, april := time.Date(2026, 3, 31, 23, 59, 0, 0, time.UTC), time.Date(2026, 4, 1, 0, 1, 0, 0, time.UTC)
	expired := audit.Entry{Time: april, Month: "2026-03", Kind: audit.HoldExpired, License: "a", Model: "n", Cost: 100, Charge: 150, Detail: "hold 1"}
	if err := log.Append(
		audit.Entry{Time: march, Kind: audit.KeyUsed, License: "a", Model: "m", Cost: 1}, // as the first release wrote it
		audit.Entry{Time: march, Kind: audit.KeyUsed, License: "free"},
		audit.Entry{Time: march, Kind: audit.SponsorFunded, Cost: 1000},
		audit.Entry{Time: april, Month: "2026-03", Kind: audit.KeyUsed, License: "a", Model: "m", Cost: 10, Charge: 15, Counts: audit.Counts{Input: 3, Output: 4}},
		audit.Entry{Time: april, Month: "2026-04", Kind: audit.KeyUsed, License: "a", Model: "m", Cost: 1000},
		expired, expired,
	); err != nil {
		t.Fatal(err)
	}
	tokens := audit.Counts{Input: 3, Output: 4}
	for by, want := range map[UsageBy][]Usage{
		{License: true}: {{UsageGroup{Month: "2026-03", License: "a"}, 3, 1, tokens, 111, 166}},
		{Model: true}:   {{UsageGroup{Month: "2026-03", Model: "m"}, 2, 0, tokens, 11, 16}, {UsageGroup{Month: "2026-03", Model: "n"}, 1, 1, audit.Counts{}, 100, 150}},
	} {
		if got := must(ReadUsage(dir, "2026-03", by)); !slices.Equal(got, want) {
			t.Errorf("%+v: got %+v", by, got)
		}
	}
}
