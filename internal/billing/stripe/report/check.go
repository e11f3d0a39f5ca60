package report

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// defaultReach covers the longest month, and some days to look at its invoice.
const defaultReach = 35 * 24 * time.Hour

// A Query selects what [Check] compares.
type Query struct {
	// From and To are widened to whole minutes. They default to the last 35 days.
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
	// Customer is "" for all to whom something has been sent.
	Customer string `json:"-"`
}

// ErrRange is matched when a query's times cannot be checked.
var ErrRange = errors.New("the times cannot be checked")

// A Line compares one customer's units on one meter.
type Line struct {
	Customer string    `json:"customer"`
	Event    string    `json:"event_name"`
	From     time.Time `json:"from"`
	To       time.Time `json:"to"`
	// Sent includes InDoubt.
	Sent    int64 `json:"sent"`
	Counted int64 `json:"counted"`
	// Difference is Counted less Sent, but for what Unconfirmed explains.
	Difference int64 `json:"difference"`
	// Unconfirmed is the units that Stripe may or may not have between these times.
	Unconfirmed int64 `json:"unconfirmed"`
	// Overdue is the part of Unconfirmed that has waited for over 10 minutes.
	Overdue int64 `json:"overdue"`
	InDoubt int64 `json:"in_doubt"`
	// Recent is set if Stripe may still be counting some of Sent.
	Recent bool `json:"recent"`
	// Error is why Stripe has given no count.
	Error string `json:"error,omitempty"`
}

// Check compares the log with Stripe's summaries, with one call for each line. The lines are in
// the order of event names and customers.
func Check(ctx context.Context, h *state.Handle, reporters []*Reporter, q Query) ([]Line, error) {
	lines := []Line{}
	reporters = slices.SortedStableFunc(slices.Values(reporters), func(a, b *Reporter) int { return cmp.Compare(a.config.Event, b.config.Event) })
	for _, r := range slices.CompactFunc(reporters, func(a, b *Reporter) bool { return a.config.Event == b.config.Event }) {
		own, err := r.check(ctx, h, q)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", r.config.Event, err)
		}
		lines = append(lines, own...)
	}
	return lines, nil
}

func (q Query) span(now time.Time) (span, error) {
	to := now.Add(time.Second)
	if !q.To.IsZero() && q.To.Before(to) {
		to = q.To
	}
	from := cmp.Or(q.From, now.Add(-defaultReach))
	switch {
	case !from.Before(to):
		return span{}, fmt.Errorf("%w: the start must be in the past, and before the end", ErrRange)
	case now.Sub(from) > History:
		return span{}, fmt.Errorf("%w: what was sent is kept for %d days", ErrRange, History/(24*time.Hour))
	}
	return spanOf(from.Unix(), max(to.Unix()-1, from.Unix())), nil
}

func (r *Reporter) check(ctx context.Context, h *state.Handle, q Query) (lines []Line, err error) {
	now := r.config.Now()
	s, err := q.span(now)
	if err != nil {
		return nil, err
	}
	meter, err := r.meter(ctx)
	if err != nil {
		return nil, err
	}
	totals := map[string]*total{}
	if q.Customer != "" {
		totals[q.Customer] = new(total)
	}
	for _, l := range h.Ledgers() {
		if err := r.sum(ctx, l, s, totals); err != nil {
			return nil, err
		}
	}
	for _, customer := range slices.Sorted(maps.Keys(totals)) {
		if q.Customer != "" && customer != q.Customer {
			continue
		}
		line := Line{Customer: customer, Event: r.config.Event, From: time.Unix(s.from, 0).UTC(), To: time.Unix(s.to, 0).UTC()}
		line.Counted, err = r.config.Client.MeterTotal(ctx, meter.ID, customer, line.From, line.To)
		if err != nil && isOutage(err) {
			return nil, err
		}
		if err != nil {
			line.Error = err.Error()
		}
		line.compare(totals[customer], now)
		lines = append(lines, line)
	}
	return lines, nil
}

func (l *Line) compare(t *total, now time.Time) {
	l.Sent, l.InDoubt, l.Overdue = t.sent+t.inDoubt, t.inDoubt, t.overdue
	for _, units := range t.unsure {
		l.Unconfirmed += units
	}
	l.Difference = l.Counted - l.Sent
	l.Difference -= min(max(l.Difference, 0), l.Unconfirmed)
	l.Recent = l.Unconfirmed > l.Overdue || now.Sub(time.Unix(t.changed, 0)) < countingLag
}

// sum adds what one store has sent in s, and what it is sending, to each customer's total.
func (r *Reporter) sum(ctx context.Context, l state.Ledger, s span, totals map[string]*total) error {
	open := map[string]ledger.Batch{}
	err := l.Scan(ctx, "", ledger.NoPast, func(_ ledger.Key, stored []byte, _ []ledger.Past) error {
		if row, err := ledger.Decode(stored); err == nil && row.Report(r.config.Event) != nil {
			for _, b := range row.Report(r.config.Event).Batches {
				open[b.ID] = b
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	filed := s.filed()
	err = logOf(l).each(ctx, hourKey(sentPrefix, filed.from), hourKey(sentPrefix, filed.to), func(items []store.Item) error {
		for _, item := range items {
			customer, event := splitKey(item.Key)
			if event != r.config.Event {
				continue
			}
			var p page
			if err := decode(item.Value, &p); err != nil {
				return err
			}
			for _, e := range p.Entries {
				delete(open, e.ID)
			}
			if t := cmp.Or(totals[customer], new(total)); t.add(&p, s) {
				totals[customer] = t
			}
		}
		return nil
	})
	for _, b := range open {
		if s.overlaps(spanOf(b.First, b.Timestamp)) {
			t := cmp.Or(totals[b.Customer], new(total))
			t.unsure = append(t.unsure, b.Units)
			if isOverdue(&b, r.config.Now()) {
				t.overdue += b.Units
			}
			totals[b.Customer] = t
		}
	}
	return err
}
