package report

import (
	"context"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// discardShown is how long the status has Stripe's word that it has discarded events.
const discardShown = 24 * time.Hour

// A discard is the latest such word about one meter.
type discard struct {
	// At is in Unix seconds.
	At     int64  `json:"at"`
	Reason string `json:"reason"`
}

// TakeEvent is given a genuine webhook. If that says that the meter has not counted some events,
// every node's status shows it. They are not sent again, since Stripe names only a sample.
func (r *Reporter) TakeEvent(ctx context.Context, h *state.Handle, event *stripeapi.Event) error {
	if !strings.HasPrefix(event.Type, stripeapi.MeterErrorPrefix) {
		return nil
	}
	errs, err := r.config.Client.MeterErrors(ctx, event.ID)
	if err != nil {
		return err
	}
	known := r.meters.expire()
	meter, err := r.meter(ctx)
	if err == nil {
		known = meter
	}
	// Without the meter, events may have been its own.
	if own := known != nil && known.ID == errs.Meter.ID; !own && err == nil {
		return nil
	}
	var reasons []string
	for _, t := range errs.Data.Reason.Types[:min(len(errs.Data.Reason.Types), 10)] {
		reasons = append(reasons, fmt.Sprintf("%d for %.100s", t.Count, t.Code))
	}
	latest := discard{At: r.config.Now().Unix(), Reason: strings.Join(reasons, ", ")}
	if err := update(ctx, h.Backend().Collection(Collection), discardPrefix+r.config.Event, func(d *discard) { *d = latest }); err != nil {
		return err
	}
	r.config.Log.Error("Stripe has accepted meter events and not counted them; run `license stripe check`", zap.String("reason", latest.Reason))
	r.health.note(counting, latest.asError(r.config.Now()))
	return nil
}

// asError returns nil once it is old.
func (d discard) asError(now time.Time) error {
	if at := time.Unix(d.At, 0); now.Sub(at) < discardShown {
		return fmt.Errorf("at %s Stripe said that it has not counted some events (%s); run `license stripe check`", at.UTC().Format(time.RFC3339), d.Reason)
	}
	return nil
}

// readDiscard takes in what any node has been told.
func (p *pass) readDiscard(ctx context.Context, now time.Time) error {
	stored, err := p.sources[len(p.sources)-1].log.Get(ctx, discardPrefix+p.config.Event)
	if err != nil {
		return err
	}
	var latest discard
	err = decode(stored, &latest)
	p.health.note(counting, latest.asError(now))
	return err
}
