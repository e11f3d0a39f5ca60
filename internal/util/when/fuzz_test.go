package when_test

import (
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

func FuzzExpiry(f *testing.F) {
	for _, seed := range []string{"2030-12-31", "31/12/2030 6:00 PM +02:00", "Dec 31st, 2030", "1y 2mo 3h 4m", "never"} {
		f.Add(seed)
	}
	now := time.Date(2028, 1, 31, 12, 0, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, text string) {
		at, err := when.Expiry(text, now)
		if err != nil || at.IsZero() {
			return
		}
		if again, err := when.Expiry(at.Format(time.RFC3339), now); err != nil || !again.Equal(at) || at.Unix() < 0 {
			t.Errorf("%s came back as %s, %v", at, again, err)
		}
	})
}
