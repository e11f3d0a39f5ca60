package metrics

import (
	"maps"
	"testing"
	"time"
)

func TestHistory(t *testing.T) {
	m := New()
	m.Decided("allowed") // before the history began
	h := m.NewHistory()
	start := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	for i := range 3 {
		for range i + 1 {
			m.Decided("allowed")
		}
		h.Sample(start.Add(time.Duration(i) * time.Minute))
	}
	for i, b := range h.Buckets(start.Add(2*time.Minute), 4, 1) {
		if b.Counts["allowed"] != int64(i) {
			t.Errorf("minute %d: got %v", i, b.Counts)
		}
	}
	if got := h.Buckets(start, 48, 30)[47]; got.Counts["allowed"] != 6 || !got.Start.Equal(start) {
		t.Errorf("the half hour: got %v", got)
	}
	nextDay := start.Add(24 * time.Hour)
	m.Decided("public")
	h.Sample(nextDay)
	if got := h.Buckets(nextDay.Add(time.Minute), 1, 30)[0].Counts; len(got) != 1 || got["public"] != 1 {
		t.Errorf("once the ring has turned: got %v", got)
	}
}

func TestARequestCountsOnceWhateverItsBlocks(t *testing.T) {
	m := New()
	h := m.NewHistory()
	start := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	m.Decided("allowed")
	m.DecidedAgain("allowed", "allowed", "allowed")
	m.DecidedAgain("public", "allowed", "allowed")

	m.Decided("allowed")
	h.Sample(start) // while the second block waits for its issuer
	m.DecidedAgain("INVALID_LICENSE", "allowed", "INVALID_LICENSE")
	h.Sample(start.Add(time.Minute))

	want := map[string]int64{"allowed": 1, "INVALID_LICENSE": 1}
	if got := h.Buckets(start, 1, 30)[0].Counts; !maps.Equal(got, want) {
		t.Errorf("requests: got %v, want %v", got, want)
	}
	for code, want := range map[string]int64{"allowed": 3, "public": 1, "INVALID_LICENSE": 1} {
		if got := m.decisions[code].Value(); got != want {
			t.Errorf("decisions that are %s: got %d, want %d", code, got, want)
		}
	}
}
