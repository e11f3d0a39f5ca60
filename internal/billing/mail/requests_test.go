package mail

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A form is one node's requests.
type form struct {
	*linkRequests
	logs *observer.ObservedLogs
	stop func()

	eventsMu sync.Mutex
	events   []string
}

func (s *shop) openForm() *form {
	core, logs := observer.New(zap.InfoLevel)
	f := &form{logs: logs}
	f.linkRequests = newLinkRequests(s, f.note, zap.New(core))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f.run(ctx) })
	f.stop = func() {
		cancel()
		running.Wait()
	}
	s.t.Cleanup(f.stop)
	return f
}

func (f *form) note(events ...state.Event) {
	f.eventsMu.Lock()
	defer f.eventsMu.Unlock()
	for _, e := range events {
		f.events = append(f.events, strings.Join(slices.Sorted(slices.Values(e.(requestEvent))), " "))
	}
}

// queued returns the ids in each event.
func (f *form) queued() []string {
	synctest.Wait()
	f.eventsMu.Lock()
	defer f.eventsMu.Unlock()
	return slices.Sorted(slices.Values(f.events))
}

func TestARequestFindsOnlyTheWholeAddress(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.sell("b", "Ada@Example.com")
		s.sell("longer", "ada@example.com.evil.example")
		s.sell("revoked", "ada@example.com")
		s.barred["revoked"] = true
		s.edit("named", func(r *record.Record) { r.Name = "ada@example.com" })
		s.sell("sam", "sam@example.com")
		s.sell("lookalike", "ſam@example.com")
		f := s.openForm()
		for _, address := range []string{"", "@", "da@example.com", "ada@example.co", "\nada@example.com\nx", strings.Repeat("@", 1<<20)} {
			f.add(address)
		}
		pass(time.Second)
		same(t, "for others", f.queued(), nil)
		f.add(" ADA@example.COM ")
		f.add("sam@example.com")
		pass(time.Second)
		same(t, "the mails", f.queued(), []string{"a b", "lookalike", "sam"})
	})
}

func TestTheLimitOfAnAddressHoldsAcrossNodes(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		one, two := s.openForm(), s.openForm()
		ask := func(times int, every time.Duration) int {
			for range times {
				one.add("ada@example.com")
				two.add("ADA@example.com")
				pass(every)
			}
			return len(one.queued()) + len(two.queued())
		}
		same(t, "within a minute", ask(50, time.Second), 1)
		s.sell("b", "Ada@example.com")
		same(t, "within a day, though there is a new license", ask(46, 30*time.Minute), requestsPerDay)
		pass(time.Hour)
		same(t, "a day after the first", ask(1, time.Second), requestsPerDay+1)
	})
}

func TestLaterPurchasesPushNoLicenseOutOfTheMail(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.edit("expired", func(r *record.Record) { r.Email, r.Expires = "ada@example.com", new(time.Now()) })
		for i := range 2 * maxLinks {
			pass(time.Second)
			s.sell(fmt.Sprint("later", i), "ada@example.com")
		}
		f := s.openForm()
		f.add("ada@example.com")
		ids := strings.Fields(f.queued()[0])
		same(t, "licenses", len(ids), maxLinks)
		same(t, "the oldest that are active", ids[:2], []string{"a", "later0"})
	})
}

func TestAFloodCostsFewScansAndStoresNothing(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.scanTime = 100 * time.Millisecond // as with a million licenses
		f := s.openForm()
		flood := func(second int) {
			for i := range 20_000 {
				f.add(fmt.Sprintf("%d.%d@example.com", second, i))
			}
			pass(time.Second)
		}
		for second := range 10 {
			flood(second)
		}
		same(t, "uses of the store", s.lockChecks.Load(), 0)
		if scans := s.scans.Load(); scans > 6 {
			t.Errorf("%d scans in 10 seconds", scans)
		}
		f.add("ada@example.com")
		for second := range 3 {
			flood(second)
		}
		same(t, "a customer amid it", f.queued(), []string{"a"})
		same(t, "warnings", f.logs.Len(), 0)
	})
}

func TestPendingRequestsAreBounded(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		f := s.openForm()
		f.add("first@example.com")
		synctest.Wait()
		for i := range maxPending + 7 {
			f.add(fmt.Sprint(i, "@example.com"))
		}
		pass(time.Second)
		same(t, "the log", f.logs.All()[0].ContextMap()["error"], any("7 found no room, since 250000 addresses were waiting"))
		f.add("ada@example.com")
		pass(time.Second)
		same(t, "afterwards", f.queued(), []string{"a"})
	})
}

func TestAStopServesWhatWaits(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		f := s.openForm()
		f.add("first@example.com")
		synctest.Wait()
		f.add("ada@example.com")
		f.stop()
		same(t, "queued", f.queued(), []string{"a"})
	})
}

func BenchmarkScan(b *testing.B) {
	const licenses = 2*scanPage + 1
	s := newShop(b)
	records := make([]*record.Record, licenses)
	for i := range records {
		records[i] = &record.Record{ID: fmt.Sprint("lic", i), Product: "demo", Email: fmt.Sprint("customer", i, "@example.com"), Created: time.Now()}
	}
	for page := range slices.Chunk(records, 1000) {
		must(s.store.Import(b.Context(), "test", page))
	}
	q := newLinkRequests(s, nil, zap.NewNop())
	q.add(records[0].Email)
	q.add(records[licenses-1].Email)
	for b.Loop() {
		if found := must(q.scan(b.Context(), q.pending)); len(found) != 2 {
			b.Fatalf("found %d", len(found))
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/licenses, "ns/license")
}
