package books

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/usd"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	// mostCounted keeps every sum of the meter within an int64.
	mostCounted = 4 * int64(usd.Max)
	maxID       = 1024
	maxTold     = 10_000
)

// uncapped gives a license with no budget a claim in its row, which recovery needs.
var uncapped = policy.Limits{{Kind: policy.Quota, Period: policy.Total, Max: mostCounted}}

// A Buyer is a license that spends a sponsor's money.
type Buyer struct {
	Sponsor, License, Meter string
	// Budgets are quotas in nano-dollars.
	Budgets policy.Limits
}

func licenseKey(license, meter string) ledger.Key {
	return ledger.Key{License: "license:" + url.QueryEscape(license), Meter: "usd:" + url.QueryEscape(meter)}
}

func (y Buyer) request() (meter.Request, error) {
	r := meter.Request{Key: licenseKey(y.License, y.Meter), Limits: y.Budgets}
	if y.License == "" || max(len(y.License), len(y.Meter)) > maxID {
		return r, fmt.Errorf("%w: a license's id is required, and it and its meter have at most %d bytes", ErrInvalid, maxID)
	}
	for _, l := range y.Budgets {
		if l.Kind != policy.Quota || l.Max < 0 || l.Max > int64(usd.Max) || l.Period < 0 || l.Period >= ledger.Periods {
			return r, fmt.Errorf("%w: a budget is a quota from zero to a billion dollars", ErrInvalid)
		}
	}
	return r, nil
}

// Exhausted is the error for a call whose worst case does not fit. Nothing is held.
type Exhausted struct {
	// OfSponsor tells the sponsor's funds from a budget of the license.
	OfSponsor        bool
	Limit, Remaining usd.Amount
	Period           policy.Period
	// Reset is zero if no new period helps.
	Reset time.Time
	// Busy is set if the call could fit once the calls under way have settled.
	Busy bool
}

func (e *Exhausted) Error() string {
	return fmt.Sprintf("the call may cost more than the $%s left of %s", e.Remaining, budgetName(e.OfSponsor, e.Limit, e.Period))
}

func budgetName(ofSponsor bool, limit usd.Amount, period policy.Period) string {
	if ofSponsor {
		return fmt.Sprintf("the sponsor's $%s", limit)
	}
	return fmt.Sprintf("the license's budget of $%s (%s)", limit, period)
}

// A Hold is money that is set aside for one call.
type Hold struct {
	books            *Books
	record           record
	budgets          policy.Limits
	sponsor, license meter.Reservation
}

// Reserve holds worst of the sponsor's funds and of each budget, or of none.
// An error other than [ErrUnknownSponsor], [ErrPaused] and [*Exhausted] means
// that the call cannot be counted.
func (b *Books) Reserve(ctx context.Context, y Buyer, worst usd.Amount) (*Hold, error) {
	a, err := b.account(y.Sponsor)
	switch {
	case err != nil:
		return nil, err
	case a.Paused:
		return nil, ErrPaused
	case worst < 0:
		return nil, fmt.Errorf("%w: a cost cannot be negative", ErrInvalid)
	}
	h := &Hold{books: b, budgets: y.Budgets, record: record{Sponsor: y.Sponsor, License: y.License, Meter: y.Meter, Worst: worst}}
	if h.license.Request, err = y.request(); err != nil {
		return nil, err
	}
	if len(y.Budgets) == 0 {
		h.license.Limits = uncapped
	}
	h.sponsor.Request = a.request(y.Sponsor)
	h.license.Cost = int64(min(worst, usd.Max+1)) // more than any sponsor has
	h.sponsor.Cost = h.license.Cost
	now := time.Now()
	if err := b.meter.Reserve(ctx, &h.license, now); err != nil {
		return nil, b.explain(ctx, h, &h.license, err)
	}
	if err := b.meter.Reserve(ctx, &h.sponsor, now); err != nil {
		h.license.Cancel()
		return nil, b.explain(ctx, h, &h.sponsor, err)
	}
	if err := b.enter(h); err != nil {
		h.license.Cancel()
		h.sponsor.Cancel()
		return nil, err
	}
	return h, nil
}

// enter puts h in the journal, before its call can be sent.
func (b *Books) enter(h *Hold) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return errClosed
	}
	b.lastID++
	h.record.ID = b.lastID
	h.locate()
	if err := b.journal.append(h.record); err != nil {
		return fmt.Errorf("recording the hold: %w", err)
	}
	b.open[h.record.ID] = h
	if h.record.Worst > 0 {
		delete(b.short, h.record.Sponsor)
	}
	return nil
}

// locate notes where h's cost would go, and returns what is gone of both rows.
func (h *Hold) locate() (ofSponsor, ofLicense ledger.Counts) {
	sponsor, ofSponsor := h.sponsor.Place()
	license, ofLicense := h.license.Place()
	h.record.SponsorAt, h.record.LicenseAt = place(sponsor), place(license)
	return ofSponsor, ofLicense
}

// explain turns the meter's refusal of t into an [*Exhausted].
func (b *Books) explain(ctx context.Context, h *Hold, t *meter.Reservation, err error) error {
	over, ok := errors.AsType[*meter.Exceeded](err)
	if !ok {
		return fmt.Errorf("counting the call: %w", err)
	}
	all, err := b.status(ctx, t.Request)
	if err != nil {
		return err
	}
	e := &Exhausted{OfSponsor: t == &h.sponsor, Limit: usd.Amount(over.Max), Remaining: usd.Amount(over.Remaining), Period: over.Period, Reset: over.Reset, Busy: true}
	for _, s := range all {
		if s.Max-s.Used >= t.Cost {
			continue
		}
		if t.Cost > s.Max {
			s.Reset = time.Time{}
		}
		if e.Busy || !e.Reset.IsZero() && (s.Reset.IsZero() || s.Reset.After(e.Reset)) { // the one that bars for longest
			e = &Exhausted{OfSponsor: e.OfSponsor, Limit: usd.Amount(s.Max), Remaining: usd.Amount(s.Remaining), Period: s.Period, Reset: s.Reset}
		}
	}
	if e.Busy {
		return e
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if e.OfSponsor {
		b.short[h.record.Sponsor] = true
	}
	if now := time.Now(); now.Sub(b.told[t.Key]) >= time.Minute {
		if len(b.told) >= maxTold {
			clear(b.told)
		}
		b.told[t.Key] = now
		b.note(audit.Entry{Kind: audit.BudgetExhausted, Sponsor: h.record.Sponsor, License: h.record.License, Detail: e.Error()})
	}
	return e
}

// Settle charges cost, also if it is above the hold, and frees the rest. Only
// the first call counts.
func (h *Hold) Settle(cost usd.Amount) {
	b := h.books
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[h.record.ID] == nil {
		return
	}
	h.settle(cost)
	if b.journal.due() && !b.compacting {
		b.compacting = true
		b.chores.Go(b.compact)
	}
}

// settle needs the lock of the books.
func (h *Hold) settle(cost usd.Amount) {
	b, r := h.books, &h.record
	ofSponsor, ofLicense := h.locate()
	room := mostCounted - max(ofSponsor[policy.Total], ofLicense[policy.Total])
	r.Settled = true
	r.Cost = max(min(cost, usd.Max, usd.Amount(room)), 0)
	if err := b.journal.append(*r); err != nil {
		b.config.Log.Error("recording a settlement; a crash now would charge the call's worst case too", zap.Error(err))
	}
	h.sponsor.Commit(int64(r.Cost))
	h.license.Commit(int64(r.Cost))
	delete(b.open, r.ID)
	b.unflushed = append(b.unflushed, *r)

	a, _ := b.account(r.Sponsor) // none is ever removed
	h.warn(true, a.Funded, policy.Total, ofSponsor)
	for _, l := range h.budgets {
		h.warn(false, usd.Amount(l.Max), l.Period, ofLicense)
	}
}

// warn audits the one settlement that takes a budget to 80%.
func (h *Hold) warn(ofSponsor bool, limit usd.Amount, period policy.Period, gone ledger.Counts) {
	r := &h.record
	before, mark := usd.Amount(gone[period]), limit-limit/5
	if before < mark && before+r.Cost >= mark {
		detail := fmt.Sprintf("$%s is spent of %s", before+r.Cost, budgetName(ofSponsor, limit, period))
		h.books.note(audit.Entry{Kind: audit.BudgetWarning, Sponsor: r.Sponsor, License: r.License, Detail: detail})
	}
}

// compact drops from the journal the holds whose cost the store has.
func (b *Books) compact() {
	b.mu.Lock()
	flushed := len(b.unflushed)
	b.mu.Unlock()
	err := b.meter.Flush(nil)
	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil {
		b.unflushed = slices.Clone(b.unflushed[flushed:])
		keep := slices.Clone(b.unflushed)
		for _, h := range b.open {
			keep = append(keep, h.record)
		}
		err = b.journal.rewrite(keep)
	}
	b.compacting = false
	if err != nil {
		b.journal.postpone()
		b.config.Log.Warn("the journal of holds cannot be shortened yet", zap.Error(err))
	}
}

// Standing returns how the license stands under each of its budgets.
func (b *Books) Standing(ctx context.Context, y Buyer) ([]meter.Status, error) {
	r, err := y.request()
	if err != nil {
		return nil, err
	}
	return b.status(ctx, r)
}

// status counts as spent what another vault held when it was given up for dead.
func (b *Books) status(ctx context.Context, r meter.Request) ([]meter.Status, error) {
	all, _, err := b.meter.Status(ctx, r)
	if err != nil {
		return nil, fmt.Errorf("reading what is spent: %w", err)
	}
	for i := range all {
		s := &all[i]
		s.Used += s.Lost
		s.Held -= s.Lost
		s.Lost = 0
	}
	return all, nil
}
