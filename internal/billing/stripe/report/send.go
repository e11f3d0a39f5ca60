package report

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/maphash"
	"net/http"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

const (
	// requeueAfter is when a batch that still waits is queued again, in case the outbox has dropped it.
	requeueAfter = time.Hour
	// maxRetryDelay leaves many attempts within an invoice's hour.
	maxRetryDelay = time.Minute
	// Some failures may be those of single customers, and pause no other's events: failureBurst at once, and then one in failureEvery.
	failureBurst, failureEvery = 50, 2 * time.Second
)

// A Delivery is a batch that is due to be sent.
type Delivery struct {
	LicenseID string
	ledger.Batch
	// slot is its place in its row.
	slot int
}

// A deliveryEvent is a [Delivery] as the outbox takes it.
type deliveryEvent struct {
	Delivery
	name string
}

func (e deliveryEvent) Describe() (string, map[string]any) {
	return e.name, map[string]any{"license_id": e.LicenseID, "batch": e.ID, "customer": e.Customer}
}

// Mark has each pass and each node queue a batch once. A license has few keys, since marks are removed only daily.
func (e deliveryEvent) Mark() store.Mark {
	return store.Mark{
		Key:   fmt.Sprintf("usage %q %d", e.LicenseID, e.slot),
		State: fmt.Sprintf("%s %d %d", e.ID, e.Timestamp, e.Armed),
		Until: time.Now().Add(requeueAfter),
	}
}

func (r *Reporter) outboxEvent() string { return "stripe_usage_" + r.Name() }

// Endpoint must be among those of the configuration's notifier.
func (r *Reporter) Endpoint() notify.Endpoint {
	return notify.Endpoint{ID: r.Name(), Name: "Stripe's meter " + r.config.Event, Events: []string{r.outboxEvent()}, Sender: sender{r}, Unlisted: true}
}

func (r *Reporter) queue(h *state.Handle, due []Delivery) error {
	events := make([]state.Event, len(due))
	for i, d := range due {
		events[i] = deliveryEvent{d, r.outboxEvent()}
	}
	return h.TryQueue(events...)
}

// A sender implements [notify.Sender] and [notify.Retrier].
type sender struct{ *Reporter }

func (sender) RetryDelay(failures int) time.Duration {
	return min(time.Second<<min(max(failures, 0), 10), maxRetryDelay)
}

func (s sender) Send(ctx context.Context, m notify.Message) error {
	select {
	case <-s.running:
	case <-ctx.Done():
		return ctx.Err()
	}
	d := Delivery{LicenseID: m.LicenseID()}
	if json.Unmarshal(m.Data["batch"], &d.ID) != nil || json.Unmarshal(m.Data["customer"], &d.Customer) != nil {
		return notify.ErrObsolete
	}
	return s.outcome(s.Deliver(ctx, s.handle, d))
}

// outcome has the outbox pause only once there are more failures than a few customers would cause.
func (s sender) outcome(err error) error {
	if err == nil || errors.Is(err, notify.ErrObsolete) || isOutage(err) && !s.failures.AllowN(s.config.Now(), 1) {
		return err
	}
	return &notify.Failure{Reason: err.Error(), Rejected: true}
}

// isOutage reports whether calls for other customers may fail as well.
func isOutage(err error) bool {
	refusal, ok := errors.AsType[*stripeapi.Error](err)
	return !errors.Is(err, ledger.ErrDamaged) && (!ok || refusal.Status != http.StatusBadRequest && refusal.Status != http.StatusNotFound)
}

// calls has Stripe get one event at a time for a customer and meter, also from two reporters.
// In a fleet, the outbox's lease keeps other nodes from sending meanwhile.
var (
	calls     [256]sync.Mutex
	callsSeed = maphash.MakeSeed()
)

// Deliver makes one attempt to send a batch, as its row now has it. It returns [notify.ErrObsolete]
// for one that has been delivered, or that a pass must look at first.
func (r *Reporter) Deliver(ctx context.Context, h *state.Handle, d Delivery) error {
	lock := &calls[maphash.String(callsSeed, d.Customer+" "+r.config.Event)%uint64(len(calls))]
	lock.Lock()
	defer lock.Unlock()
	key := ledger.Key{License: d.LicenseID, Meter: r.config.Meter}
	for _, l := range h.Ledgers() {
		row, err := readRow(ctx, l, key)
		if err != nil {
			return err
		}
		report := row.Report(r.config.Event)
		if report == nil {
			continue
		}
		if i := slices.IndexFunc(report.Batches, func(b ledger.Batch) bool { return b.ID == d.ID }); i >= 0 {
			return r.deliver(ctx, h, logOf(l), key, report.Batches[i], report.Batches)
		}
	}
	return notify.ErrObsolete
}

func (r *Reporter) deliver(ctx context.Context, h *state.Handle, log sentLog, key ledger.Key, b ledger.Batch, inRow []ledger.Batch) error {
	meter, err := r.meterForEvents(ctx)
	if err != nil {
		return err
	}
	records, err := h.Records.GetAll(ctx, []string{key.License})
	if err != nil {
		return err
	}
	pages, err := log.pages(ctx, []string{pageKey(r.config.Event, b.Customer, b.First)})
	if err != nil {
		return err
	}
	now, billing := r.config.Now(), r.billingOf(records[0])
	if b.Open || pages[0].has(b.ID) || !mayResend(&b, now) || retimed(b, billing, now).Timestamp != b.Timestamp {
		return notify.ErrObsolete
	}
	event := stripeapi.MeterEvent{Identifier: b.ID, Customer: b.Customer, Value: b.Units, Timestamp: time.Unix(b.Timestamp, 0)}
	repeated, err := r.config.Client.SendMeterEvent(ctx, meter, event)
	if err == nil {
		at := spanOf(b.Timestamp, b.Timestamp)
		if repeated { // under any timestamp that it has had
			at = spanOf(b.First, b.Timestamp)
		}
		e := entry{ID: b.ID, Row: key.String(), Units: b.Units, From: at.from, To: at.to}
		err = log.record(context.WithoutCancel(ctx), r.config.Event, &b, e, inRow, r.config.Now())
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		r.health.noteDelivery(key.License, &b, err, now)
	}
	if err == nil && billing != nil && !billing.Ends.IsZero() && b.Timestamp >= billing.Ends.Unix() {
		r.config.Log.Warn("some usage has reached Stripe after its subscription's last invoice, and may go unbilled",
			zap.String("license_id", key.License), zap.Int64("units", b.Units))
	}
	return err
}
