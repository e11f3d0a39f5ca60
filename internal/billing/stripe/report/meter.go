package report

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// meterTTL bounds how long events go to a meter that has been archived.
const meterTTL = 5 * time.Minute

// A meterCache has what Stripe last said of the meter.
type meterCache struct {
	mu    sync.Mutex
	meter *stripeapi.Meter
	at    time.Time
	// forbidden is set if the key may not read meters.
	forbidden error
}

// expire has the meter read again, and returns what it was.
func (c *meterCache) expire() *stripeapi.Meter {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.at = time.Time{}
	return c.meter
}

// watchMeter shows a problem with the meter before there is usage to send.
func (r *Reporter) watchMeter(ctx context.Context) {
	for wait := time.Duration(0); idle.Sleep(ctx, wait, nil); {
		wait = meterTTL
		if _, err := r.meterForEvents(ctx); err != nil {
			wait = max(r.config.Interval, time.Second)
		}
	}
}

// meter returns the one in Stripe that has the event name. It fails if events would be accepted and not billed.
func (r *Reporter) meter(ctx context.Context) (*stripeapi.Meter, error) {
	c := &r.meters
	c.mu.Lock()
	defer c.mu.Unlock()
	if (c.meter != nil || c.forbidden != nil) && r.config.Now().Sub(c.at).Abs() < meterTTL {
		return c.meter, c.forbidden
	}
	meter, err := r.fetchMeter(ctx)
	c.meter, c.at, c.forbidden = meter, r.config.Now(), nil
	if isForbidden(err) {
		c.forbidden = err
	}
	if ctx.Err() == nil {
		r.health.note(readingMeter, err)
	}
	return meter, err
}

func isForbidden(err error) bool {
	refusal, ok := errors.AsType[*stripeapi.Error](err)
	return ok && refusal.Status == http.StatusForbidden
}

// meterForEvents takes the meter to be a plain one if the key may not read it.
func (r *Reporter) meterForEvents(ctx context.Context) (*stripeapi.Meter, error) {
	meter, err := r.meter(ctx)
	if isForbidden(err) {
		return &stripeapi.Meter{EventName: r.config.Event, Customer: stripeapi.PayloadKey{Name: "stripe_customer_id"}, Value: stripeapi.PayloadKey{Name: "value"}}, nil
	}
	return meter, err
}

func (r *Reporter) fetchMeter(ctx context.Context) (*stripeapi.Meter, error) {
	meters, err := r.config.Client.ActiveMeters(ctx)
	if isForbidden(err) {
		return nil, fmt.Errorf("the meter cannot be checked; let the api_key read meters: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("the meter cannot be read: %w", err)
	}
	i := slices.IndexFunc(meters, func(m stripeapi.Meter) bool { return m.EventName == r.config.Event })
	switch {
	case i < 0:
		return nil, errors.New("no active meter in Stripe has this event name; usage waits until one has")
	case meters[i].Aggregation.Formula != "sum":
		return nil, fmt.Errorf("the meter in Stripe has the formula %.20q; usage waits for one that sums", meters[i].Aggregation.Formula)
	case meters[i].Window != "":
		return nil, fmt.Errorf("the meter in Stripe keeps only the last event of each %.20s; usage waits for one that takes raw events", meters[i].Window)
	}
	return &meters[i], nil
}
