package keysat

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestAKeyFromTheFutureIsReportedHourly(t *testing.T) {
	private, public := newIssuer()
	forger, _ := newIssuer()
	issued := time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)
	key, forged := must(Issue(private, Terms{IssuedAt: issued})), must(Issue(forger, Terms{IssuedAt: issued}))
	memory := must(issuer.NewMemory(1 << 20))
	defer memory.Close()
	reports := 0
	s := NewSource(Config{PublicKeys: []verify.PublicKey{public}, OnIssuedAhead: func(*verify.License) { reports++ }}, memory)
	behind := issued.AddDate(-4, 0, 0)
	for i, step := range []struct {
		key     string
		now     time.Time
		reports int
	}{
		{forged, behind, 0},
		{key, issued.Add(-23 * time.Hour), 0},
		{key, behind, 1}, // the clock has stepped back, and the key is in the cache
		{key, behind.Add(59 * time.Minute), 1},
		{key, behind.Add(61 * time.Minute), 2},
		{key, issued, 2},
	} {
		_, err := s.Resolve(t.Context(), &issuer.Query{Key: step.key, Digest: cache.Sum(step.key), Now: step.now})
		if (err == nil) != (step.key == key) || reports != step.reports {
			t.Errorf("step %d: got %v and %d reports, want %d", i, err, reports, step.reports)
		}
	}
}
