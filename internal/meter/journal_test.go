package meter

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestSteadyUseGoesToAJournalOfBoundedSize(t *testing.T) {
	story(t, false, "2027-01-10 10:00:00", func(t *testing.T, w *world) {
		const rounds = 3 * batchSize
		limits := slices.Concat(quota(1e9, policy.Month), rate(1e6, time.Hour))
		n := w.start()
		for range rounds {
			n.use(limits, 1)
			time.Sleep(flushEvery)
		}
		synctest.Wait()
		if w.writes > rounds/(minIncrement/2)+1 || len(w.pages) > batchSize+2*journalSlack {
			t.Errorf("%d requests took %d writes of the row, and left %d pages", rounds, w.writes, len(w.pages))
		}
		n.cutPower()
		n = w.start()
		if used := w.row().Used[policy.Month]; used != rounds {
			t.Errorf("after a power cut, %d of %d are recorded", used, rounds)
		}
		if passed := n.use(rate(rounds+5, time.Hour), 10); passed != 5 {
			t.Errorf("after a power cut, a rate with 5 left admits %d", passed)
		}
	})
}
