package report

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	event      = "api_units"
	eventsPath = "/v1/billing/meter_events"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// A node is a gateway's store and one reporter, on Stripe's clock.
type node struct {
	*state.Handle
	t        *testing.T
	dir      string
	hub      *state.Hub
	stripe   *stripetest.Server
	measure  ledger.Measure
	log      *zap.Logger
	reporter *Reporter
}

// newStripe has its clock ahead of the system's.
func newStripe(t *testing.T) *stripetest.Server {
	s := stripetest.New(t, stripetest.Options{Start: time.Now().Add(time.Hour).Truncate(time.Hour)})
	s.AddMeter(stripetest.Meter{EventName: event})
	s.AddPrice(stripetest.Price{ID: "price_units", Meter: event})
	return s
}

func startNode(t *testing.T, stripe *stripetest.Server, measure ledger.Measure) *node {
	n := &node{t: t, dir: t.TempDir(), stripe: stripe, measure: measure}
	n.open()
	t.Cleanup(n.close)
	return n
}

func (n *node) open() {
	n.hub = must(state.Acquire(n.dir))
	n.configure(true)
}

func (n *node) close() {
	n.Leave()
	same(n.t, "closing", n.hub.Release(), nil)
	n.Handle = nil
}

// configure is a reload. Like a crash, it gives the last reporter no last pass.
func (n *node) configure(reporting bool) {
	if n.reporter != nil {
		for _, s := range n.reporter.sources {
			s.watch.Close()
		}
	}
	client := must(stripeapi.New(n.stripe.URL, n.stripe.Key))
	n.reporter = New(Config{Client: client, Product: "Demo", Meter: "default", Measure: n.measure, Event: event, Log: n.log, Now: n.stripe.Now})
	settings := &state.Settings{CacheSize: 16 << 20, History: time.Hour, Log: zap.NewNop()}
	if reporting {
		settings.Reports = []string{n.reporter.Name()}
	}
	must(n.hub.Prepare(settings)).Apply()
	if n.Handle == nil {
		n.Handle, _ = n.hub.Enter(n.t.Context())
	}
	if reporting {
		n.pass()
	}
}

// backup returns what puts the store back as it is now.
func (n *node) backup() (restore func()) {
	backup := must(n.Backup())
	defer backup.Close()
	data := must(io.ReadAll(backup))
	return func() {
		n.close()
		n.dir = n.t.TempDir()
		same(n.t, "restoring", os.WriteFile(filepath.Join(n.dir, "tollgate.db"), data, 0o600), nil)
		n.open()
	}
}

// subscribe makes a license for a new subscription. customer is "" for a new one.
func (n *node) subscribe(id, customer string) *stripetest.Subscription {
	sub := n.stripe.AddSubscriber(stripetest.Order{Price: "price_units", Customer: customer})
	n.follow(id, sub)
	return sub
}

// follow stores what a sync would.
func (n *node) follow(id string, sub *stripetest.Subscription) {
	n.setRecord(id, "demo", &record.Billing{Customer: sub.Customer, Subscription: sub.ID, Test: true, RenewsAt: sub.State().Period.End})
}

func (n *node) setRecord(id, product string, billing *record.Billing) {
	must(n.Records.Update(n.t.Context(), "test", record.Edit{ID: id, Apply: func(r *record.Record) error {
		r.Product, r.Billing = product, billing
		return nil
	}}))
}

// use spends units under a quota of 10 with overage.
func (n *node) use(id string, units int64) {
	res := &meter.Reservation{Request: meter.Request{
		Key: ledger.Key{License: id, Meter: "default"}, Cost: units,
		Limits: policy.Limits{{Kind: policy.Quota, Period: policy.Total, Max: 10, Overage: policy.Unlimited}},
	}}
	same(n.t, "reserving", n.Meter().Reserve(n.t.Context(), res, time.Now()), nil)
	res.Close()
}

func (n *node) pass() []Delivery {
	due, _ := n.reporter.Pass(n.t.Context(), n.Handle) // it fails while Stripe does
	return due
}

// report makes a pass, and one attempt for each batch. It returns the first error.
func (n *node) report() error {
	due, err := n.reporter.Pass(n.t.Context(), n.Handle)
	for _, d := range due {
		if failed := n.reporter.Deliver(n.t.Context(), n.Handle, d); !errors.Is(failed, notify.ErrObsolete) {
			err = cmp.Or(err, failed)
		}
	}
	return err
}

// settle reports until nothing waits.
func (n *node) settle() {
	n.t.Helper()
	n.stripe.Heal()
	for i := range 14 {
		same(n.t, "reporting", n.report(), nil)
		if n.pass(); n.reporter.Status().Waiting == 0 {
			return
		}
		n.stripe.Advance(countingLag << max(i-3, 0))
	}
	n.t.Fatalf("usage still waits: %+v", n.reporter.Status())
}

func (n *node) counts(sub *stripetest.Subscription, want int64) {
	n.t.Helper()
	n.settle()
	same(n.t, "counted", n.stripe.Counted(sub.Customer, event), want)
}

func (n *node) check() []Line {
	return must(Check(n.t.Context(), n.Handle, []*Reporter{n.reporter}, Query{}))
}

// attempt has a batch of units meet a fault.
func (n *node) attempt(id string, units int64, fault stripetest.Fault) {
	n.t.Helper()
	n.use(id, units)
	n.stripe.FailNext(1, eventsPath, fault)
	if n.report() == nil {
		n.t.Fatal("the attempt has not failed")
	}
}

// A countingBackend counts how rows are read.
type countingBackend struct {
	store.Backend
	rows, scans int
	onRow       func()
}

func (b *countingBackend) Row(ctx context.Context, key ledger.Key) ([]byte, error) {
	b.rows++
	if b.onRow != nil {
		b.onRow()
	}
	return b.Backend.Row(ctx, key)
}

func (b *countingBackend) Scan(ctx context.Context, license string, from ledger.Hour, visit func(ledger.Key, []byte, []ledger.Past) error) error {
	b.scans++
	return b.Backend.Scan(ctx, license, from, visit)
}
