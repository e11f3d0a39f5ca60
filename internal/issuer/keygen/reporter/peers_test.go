package reporter

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A fleet is reporters that share the rig's store. It counts their costly calls.
type fleet struct {
	*rig
	scans, meterCalls atomic.Int32
	failScan          atomic.Bool
}

// newFleet returns one whose license has 17 uses at Keygen once a node has run.
func newFleet(t *testing.T) *fleet {
	return &fleet{rig: newRig(t, func(r *rig, req *http.Request) (*http.Response, error) { return r.kg.RoundTrip(req) })}
}

func (f *fleet) UsesRedis() bool      { return true }
func (f *fleet) Ledger() ledger.Store { return countedScans{f.db, f} }

func (f *fleet) Meter() *meter.Meter {
	f.meterCalls.Add(1)
	return f.meter
}

type countedScans struct {
	ledger.Store
	fleet *fleet
}

func (c countedScans) Scan(ctx context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	c.fleet.scans.Add(1)
	if c.fleet.failScan.Swap(false) {
		return errors.New("connection reset")
	}
	return c.Store.Scan(ctx, license, from, visit)
}

// join runs a reporter until stop is called, or the test ends.
func (f *fleet) join() (stop func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	reporter := f.newReporter(zap.NewNop())
	var running sync.WaitGroup
	running.Go(func() { reporter.Run(ctx, f) })
	f.t.Cleanup(running.Wait)
	return cancel
}

// leave stores two uses that no running reporter has heard of, and stops a node.
func (f *fleet) leave(stop func()) {
	ticket := meter.Reservation{Request: meter.Request{Key: f.key, Cost: 2}}
	f.check(f.meter.Reserve(f.t.Context(), &ticket, time.Now()))
	ticket.Close()
	f.check(f.meter.Flush(nil))
	stop()
}

// expect lets some intervals pass, and checks Keygen's count and the scans meanwhile.
func (f *fleet) expect(intervals, uses int, scans int32) {
	f.t.Helper()
	time.Sleep(time.Duration(intervals)*interval + time.Millisecond)
	if gotUses, gotScans := f.kg.Uses(f.lic.Key), f.scans.Swap(0); gotUses != uses || gotScans != scans {
		f.t.Errorf("got %d uses after %d scans, want %d after %d", gotUses, gotScans, uses, scans)
	}
}

func TestOneReporterTakesOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t)
		stop := f.join()
		for range 4 {
			f.join()
		}
		f.expect(20, 17, 5)
		f.leave(stop)
		f.expect(5, 19, 1)
		f.expect(100, 19, 0)
	})
}

func TestATakeoverOutlastsAFailedScan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t)
		stop := f.join()
		f.join()
		f.expect(20, 17, 2)
		f.failScan.Store(true)
		f.leave(stop)
		f.expect(6, 19, 2)
	})
}

func TestEachTokenTakesOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t)
		stop := f.join()
		f.join()
		f.token = f.kg.ProductToken("other")
		f.join()
		f.expect(20, 17, 3)
		f.leave(stop)
		f.expect(5, 19, 2)
	})
}

func TestNothingIsFlushedWithNothingToReport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t)
		f.join()
		f.expect(20, 17, 1)
		f.meterCalls.Store(0)
		f.expect(int(rescanEvery/interval), 17, 1)
		if calls := f.meterCalls.Load(); calls != 0 {
			t.Errorf("got %d calls to the meter", calls)
		}
	})
}
