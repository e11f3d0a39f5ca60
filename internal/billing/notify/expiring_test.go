package notify

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

const day = 24 * time.Hour

func expiresIn(id string, span time.Duration) record.Edit {
	at := time.Now().Add(span).UTC()
	return record.Edit{ID: id, Apply: func(r *record.Record) error {
		r.Product, r.Expires = "demo", &at
		return nil
	}}
}

func (n *node) edit(edits ...record.Edit) { must(n.records.Update(n.t.Context(), "test", edits...)) }

func TestExpiringComesAWeekAheadOnceForEachDate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := new(inbox)
		n := startNode(t, nil, in)
		n.edit(expiresIn("a", 8*day+time.Minute), expiresIn("later", 100*day), expiresIn("past", -time.Second))
		pass(day + time.Minute - time.Second)
		same(t, "too early", in.delivered(), nil)
		pass(time.Second)
		same(t, "a week ahead", in.delivered(), []string{"a"})
		same(t, "the date", string(in.all()[0].Data["expires_at"]), `"2000-01-09T00:01:00Z"`)
		n.reload()
		pass(2 * day)
		same(t, "after a reload and more scans", in.delivered(), []string{"a"})
		n.edit(expiresIn("a", 8*day))
		pass(day)
		same(t, "after a renewal", in.delivered(), []string{"a", "a"})
	})
}

func TestExpiringIsNotSentAfterARenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := failing(errDown)
		n := startNode(t, nil, in)
		n.edit(expiresIn("renewed", 3*day), expiresIn("kept", 3*day))
		pass(time.Minute)
		same(t, "waiting", n.status().Waiting, 2)
		n.edit(expiresIn("renewed", 100*day))
		in.answerWith(nil)
		pass(time.Hour)
		same(t, "delivered", in.delivered(), []string{"kept"})
		same(t, "waiting or dropped", n.status().Waiting+n.status().Dropped, 0)
	})
}

func TestExpiringLeavesOutBarredLicenses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := new(inbox)
		n := startNode(t, nil, in)
		n.endpoints[0].Events = []string{Expiring}
		n.reload()
		suspend := func(s *record.Suspension) {
			n.edit(record.Edit{ID: "suspended", Apply: func(r *record.Record) error {
				r.Suspension = s
				return nil
			}})
		}
		n.revoked.Store("revoked", nil)
		suspend(&record.Suspension{})
		n.edit(expiresIn("revoked", day), expiresIn("suspended", day))
		pass(90 * time.Minute)
		same(t, "while barred", in.delivered(), nil)
		suspend(nil)
		pass(time.Second)
		same(t, "once resumed", in.delivered(), []string{"suspended"})
		n.revoked.Clear()
		n.Queue(testEvent{name: state.Restored, id: "revoked"})
		pass(time.Second)
		same(t, "once restored", in.delivered(), []string{"suspended", "revoked"})
	})
}

func TestExpiringOncePerFleetAndAfterAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const licenses = 1100 // more than two pages
		shared, in := newStore(t), new(inbox)
		shared.down.Store(true)
		for range 2 {
			var edits []record.Edit
			for i := range licenses {
				edits = append(edits, expiresIn(fmt.Sprint("lic", i), day))
			}
			startNode(t, shared, in).edit(edits...)
		}
		pass(time.Minute)
		same(t, "in the outage", len(in.all()), 0)
		shared.down.Store(false)
		pass(time.Minute)
		ids := in.delivered()
		same(t, "delivered", len(ids), licenses)
		same(t, "distinct", len(slices.Compact(slices.Sorted(slices.Values(ids)))), licenses)
	})
}

func TestScansAreRare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, nil, new(inbox))
		n.edit(expiresIn("a", 100*day))
		pass(10*time.Hour - time.Second)
		same(t, "scans", n.scans.Swap(0), 10)
		n.endpoints[0].Events = []string{state.Created}
		n.reload()
		n.edit(expiresIn("a", day))
		pass(10 * time.Hour)
		same(t, "scans that no endpoint wants", n.scans.Load(), 0)
	})
}

// BenchmarkExpiryScan repeats a scan of a million licenses, whose expiries are spread over a year.
func BenchmarkExpiryScan(b *testing.B) {
	db := newStore(b)
	n := &node{own: db, sealer: testSealer()}
	n.records = record.Open(record.Config{
		Local: db.Local(record.Collection), Activity: db.Local(record.ActivityCollection), Log: zap.NewNop, OnChange: func([]record.Change, string) {},
	})
	for batch := range 100 {
		var edits []record.Edit
		for i := range 10_000 {
			edits = append(edits, expiresIn(fmt.Sprintf("lic%02d%04d", batch, i), time.Duration(i)*(365*day/10_000)))
		}
		must(n.records.Update(b.Context(), "test", edits...))
	}
	n.Notifier = newNotifier(Config{Endpoints: []Endpoint{{ID: endpointID}}, Log: zap.NewNop()}, n, n)
	scan := func() {
		if err := (&expiryScan{Notifier: n.Notifier}).run(b.Context()); err != nil {
			b.Fatal(err)
		}
	}
	scan()
	for b.Loop() {
		scan()
	}
	b.ReportMetric(float64(n.status().Waiting), "expiring")
}
