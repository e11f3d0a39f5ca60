package meter

import (
	"errors"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

func TestAWatchHasEachCommitOnItsMeterOnce(t *testing.T) {
	story(t, false, someday, func(t *testing.T, w *world) {
		n, limits := w.start(), overage(10, policy.Month, policy.Unlimited)
		n.use(limits, 4)
		watch, other := n.Watch(testKey.Meter), n.Watch("another")
		drain := func(w *Watch) ledger.Tally {
			uses := map[string]Use{}
			w.Drain(uses)
			return uses[testKey.License].Tally
		}
		n.use(limits, 9)
		expect(t, "since it began", drain(watch), ledger.Tally{Used: 9, Overage: 3})
		expect(t, "a second time", drain(watch), ledger.Tally{})
		expect(t, "on another meter", drain(other), ledger.Tally{})
		watch.Close()
		n.use(limits, 1)
		expect(t, "once it is closed", drain(watch), ledger.Tally{})
	})
}

func TestARowGetsNoReportWhileOlderNodesShareIt(t *testing.T) {
	story(t, true, someday, func(t *testing.T, w *world) {
		w.outdated.Store(1)
		n := w.start()
		n.use(quota(100, policy.Month), 7)
		watch := n.Watch(testKey.Meter)
		n.use(quota(100, policy.Month), 2)
		edit := func() error {
			return watch.EditReports(t.Context(), []ledger.Key{testKey}, func(_ int, row *ledger.Row, undrained Use) {
				row.Reports = []ledger.Report{{Event: "units", Offset: row.Billable(ledger.MeasureUsage) - undrained.Used}}
			})[0]
		}
		expect(t, "it is refused", errors.Is(edit(), ErrOlderNodes), true)
		expect(t, "the row's format", w.rows[testKey][0], 1)
		w.outdated.Store(0)
		expect(t, "once they are gone", edit(), nil)
		expect(t, "the usage from before the watch", w.row().Report("units").Offset, 7)
	})
}
