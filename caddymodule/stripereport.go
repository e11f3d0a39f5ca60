package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// A StripeReport sends subscribers' usage to a meter in Stripe.
type StripeReport struct {
	// "usage" for all units but those that credits have paid for, or "overage" for those past the quota.
	Measure string `json:"measure"`

	// The meter's event name.
	EventName string `json:"event_name"`
}

// The bounds of report_interval. The longest leaves time for retries within an invoice's hour.
const minReportInterval, maxReportInterval = 100 * time.Millisecond, 15 * time.Minute

func (s *Stripe) parseReport(args []string) error {
	s.Reports = append(s.Reports, StripeReport{args[0], args[1]})
	return s.checkReports()
}

func (r StripeReport) measure() (ledger.Measure, error) {
	for _, m := range []ledger.Measure{ledger.MeasureUsage, ledger.MeasureOverage} {
		if r.Measure == m.String() {
			return m, nil
		}
	}
	return 0, errors.New("want usage or overage, and then the meter's event name")
}

func (s *Stripe) checkReports() error {
	for i, r := range s.Reports {
		if _, err := r.measure(); err != nil {
			return err
		}
		if slices.ContainsFunc(s.Reports[:i], func(earlier StripeReport) bool { return earlier.EventName == r.EventName }) {
			return errors.New("an earlier one has the same event name, so its meter would count some units twice")
		}
	}
	return nil
}

// reportConfigs returns the block's reports, with their placeholders filled in.
func (s Stripe) reportConfigs(config *stripe.Config) (configs []report.Config, err error) {
	interval := time.Duration(s.ReportInterval)
	switch {
	case interval != 0 && len(s.Reports) == 0:
		return nil, errors.New("report_interval: nothing is reported; add a `report` line")
	case interval != 0 && (interval < minReportInterval || interval > maxReportInterval):
		return nil, errors.New("report_interval: want from 100ms to 15m")
	}
	s.Reports = slices.Clone(s.Reports)
	for i := range s.Reports {
		r := &s.Reports[i]
		if err := expandAll(field{"report", &r.EventName}); err != nil {
			return nil, err
		}
		if err := report.CheckEvent(r.EventName); err != nil {
			return nil, fmt.Errorf("report: %w", err)
		}
		measure, _ := r.measure() // checked below
		configs = append(configs, report.Config{
			Client: config.Client, Product: config.Product, Meter: config.Meter, Measure: measure, Event: r.EventName, Interval: interval, Log: config.Log,
		})
	}
	if err := s.checkReports(); err != nil {
		return nil, fmt.Errorf("report: %w", err)
	}
	return configs, nil
}

// A stripeBiller is all of one block's work in the background.
type stripeBiller struct {
	service   *stripe.Service
	reporters []*report.Reporter
}

// addBiller makes the block's service and its reporters, which run once the configuration is in effect.
func (a *App) addBiller(s *Stripe, config stripe.Config) (*stripe.Service, error) {
	configs, err := s.reportConfigs(&config)
	if err != nil {
		return nil, err
	}
	b := new(stripeBiller)
	for _, c := range configs {
		r := report.New(c)
		b.reporters = append(b.reporters, r)
		a.reporters = append(a.reporters, r)
		a.endpoints = append(a.endpoints, r.Endpoint())
		a.settings.Reports = append(a.settings.Reports, r.Name())
	}
	config.OtherEvent = b.takeEvent
	b.service = stripe.New(config)
	a.settings.Billers = append(a.settings.Billers, b)
	return b.service, nil
}

func (b *stripeBiller) takeEvent(ctx context.Context, h *state.Handle, event *stripeapi.Event) (err error) {
	for _, r := range b.reporters {
		err = errors.Join(err, r.TakeEvent(ctx, h, event))
	}
	return err
}

// Watch implements [state.UsageWatcher].
func (b *stripeBiller) Watch(h *state.Handle) {
	for _, r := range b.reporters {
		r.Watch(h)
	}
}

// Run implements [state.Biller].
func (b *stripeBiller) Run(ctx context.Context, h *state.Handle) {
	var running sync.WaitGroup
	for _, r := range b.reporters {
		running.Go(func() { r.Run(ctx, h) })
	}
	b.service.Run(ctx, h)
	running.Wait()
}

// Status implements [state.Biller].
func (b *stripeBiller) Status() state.BillingStatus {
	status := b.service.Status()
	for _, r := range b.reporters {
		status.Reports = append(status.Reports, r.Status())
	}
	return status
}
