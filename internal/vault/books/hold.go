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
	// maxCounted keeps every sum of the meter within an int64.
	maxCounted     = 4 * int64(usd.Max)
	maxID          = 1024
	maxAuditedRows = 10_000
)

// uncapped gives a license with no budget a lease in its row, which recovery needs.
var uncapped = policy.Limits{{Kind: policy.Quota, Period: policy.Total, Max: maxCounted}}

// A Buyer is a license that spends a sponsor's money.
type Buyer struct {
	Sponsor, License, Meter string
	// Budgets are quotas in nano-dollars.
	Budgets policy.Limits
}

func licenseKey(license, meter string) ledger.Key {
	return ledger.Key{License: "license:" + url.QueryEscape(license), Meter: "usd:" + url.QueryEscape(meter)}
}

func (buyer Buyer) request() (meter.Request, error) {
	r := meter.Request{Key: licenseKey(buyer.License, buyer.Meter), Limits: buyer.Budgets}
	if buyer.License == "" || max(len(buyer.License), len(buyer.Meter)) > maxID {
		return r, fmt.Errorf("%w: a license's id is required, and it and its meter have at most %d bytes", ErrInvalid, maxID)
	}
	for _, l := range buyer.Budgets {
		if l.Kind != policy.Quota || l.Max < 0 || l.Max > int64(usd.Max) || l.Period < 0 || l.Period >= ledger.Periods {
			return r, fmt.Errorf("%w: a budget is a quota from zero to a billion dollars", ErrInvalid)
		}
	}
	return r, nil
}

// Exhausted is the error for a call whose maximum cost does not fit. Nothing is held.
type Exhausted struct {
	// OfSponsor is set for the sponsor's funds, and clear for a budget of the license.
	OfSponsor        bool
	Limit, Remaining usd.Amount
	Period           policy.Period
	// Reset is zero if no new period helps.
	Reset time.Time
	// BlockedByHolds is set if the call could fit once the calls in flight have settled.
	BlockedByHolds bool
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

// Reserve holds maxCost of the sponsor's funds and of each budget, or of none.
// An error other than [ErrUnknownSponsor], [ErrPaused] and [*Exhausted] means
// that the call cannot be counted.
func (b *Books) Reserve(ctx context.Context, buyer Buyer, maxCost usd.Amount) (*Hold, error) {
	a, err := b.account(buyer.Sponsor)
	switch {
	case err != nil:
		return nil, err
	case a.Paused:
		return nil, ErrPaused
	case maxCost < 0:
		return nil, fmt.Errorf("%w: a cost cannot be negative", ErrInvalid)
	}
	h := &Hold{books: b, budgets: buyer.Budgets, record: record{Sponsor: buyer.Sponsor, License: buyer.License, Meter: buyer.Meter, MaxCost: maxCost}}
	if h.license.Request, err = buyer.request(); err != nil {
		return nil, err
	}
	if len(buyer.Budgets) == 0 {
		h.license.Limits = uncapped
	}
	h.sponsor.Request = a.request(buyer.Sponsor)
	h.license.Cost = int64(min(maxCost, usd.Max+1)) // more than any sponsor has
	h.sponsor.Cost = h.license.Cost
	now := time.Now()
	if err := b.meter.Reserve(ctx, &h.license, now); err != nil {
		return nil, b.exhaustedError(ctx, h, &h.license, err)
	}
	if err := b.meter.Reserve(ctx, &h.sponsor, now); err != nil {
		h.license.Cancel()
		return nil, b.exhaustedError(ctx, h, &h.sponsor, err)
	}
	if err := b.journalHold(h); err != nil {
		h.license.Cancel()
		h.sponsor.Cancel()
		return nil, err
	}
	return h, nil
}

// journalHold puts h in the journal, before its call can be sent.
func (b *Books) journalHold(h *Hold) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return errClosed
	}
	b.lastID++
	h.record.ID = b.lastID
	h.updatePlaces()
	if err := b.journal.append(h.record); err != nil {
		return fmt.Errorf("recording the hold: %w", err)
	}
	b.open[h.record.ID] = h
	if h.record.MaxCost > 0 {
		delete(b.underfunded, h.record.Sponsor)
	}
	return nil
}

// updatePlaces records where h's cost would be counted, and returns what both rows have spent.
func (h *Hold) updatePlaces() (ofSponsor, ofLicense ledger.Counts) {
	sponsor, ofSponsor := h.sponsor.Position()
	license, ofLicense := h.license.Position()
	h.record.SponsorAt, h.record.LicenseAt = place(sponsor), place(license)
	return ofSponsor, ofLicense
}

// exhaustedError turns the meter's refusal of t into an [*Exhausted].
func (b *Books) exhaustedError(ctx context.Context, h *Hold, t *meter.Reservation, err error) error {
	over, ok := errors.AsType[*meter.Exceeded](err)
	if !ok {
		return fmt.Errorf("counting the call: %w", err)
	}
	all, err := b.status(ctx, t.Request)
	if err != nil {
		return err
	}
	e := &Exhausted{OfSponsor: t == &h.sponsor, Limit: usd.Amount(over.Max), Remaining: usd.Amount(over.Remaining), Period: over.Period, Reset: over.Reset, BlockedByHolds: true}
	for _, s := range all {
		if s.Max-s.Used >= t.Cost {
			continue
		}
		if t.Cost > s.Max {
			s.Reset = time.Time{}
		}
		if e.BlockedByHolds || !e.Reset.IsZero() && (s.Reset.IsZero() || s.Reset.After(e.Reset)) { // report the budget that blocks for longest
			e = &Exhausted{OfSponsor: e.OfSponsor, Limit: usd.Amount(s.Max), Remaining: usd.Amount(s.Remaining), Period: s.Period, Reset: s.Reset}
		}
	}
	if e.BlockedByHolds {
		return e
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if e.OfSponsor {
		b.underfunded[h.record.Sponsor] = true
	}
	if now := time.Now(); now.Sub(b.exhaustionAuditedAt[t.Key]) >= time.Minute {
		if len(b.exhaustionAuditedAt) >= maxAuditedRows {
			clear(b.exhaustionAuditedAt)
		}
		b.exhaustionAuditedAt[t.Key] = now
		b.appendAudit(audit.Entry{Kind: audit.BudgetExhausted, Sponsor: h.record.Sponsor, License: h.record.License, Detail: e.Error()})
	}
	return e
}

// Settle charges cost, also if it is above the hold, and frees the rest. It is
// idempotent.
func (h *Hold) Settle(cost usd.Amount) {
	b := h.books
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[h.record.ID] == nil {
		return
	}
	h.settle(cost)
	if b.journal.needsCompaction() && !b.compacting {
		b.compacting = true
		b.compactions.Go(b.compact)
	}
}

// settle needs the lock of the books.
func (h *Hold) settle(cost usd.Amount) {
	b, r := h.books, &h.record
	ofSponsor, ofLicense := h.updatePlaces()
	headroom := maxCounted - max(ofSponsor[policy.Total], ofLicense[policy.Total])
	r.Settled = true
	r.Cost = max(min(cost, usd.Max, usd.Amount(headroom)), 0)
	if err := b.journal.append(*r); err != nil {
		b.config.Log.Error("recording a settlement; a crash now would charge the call's worst case too", zap.Error(err))
	}
	h.sponsor.CommitAtOnce(int64(r.Cost))
	h.license.CommitAtOnce(int64(r.Cost))
	delete(b.open, r.ID)
	b.unflushed = append(b.unflushed, *r)

	a, _ := b.account(r.Sponsor) // none is ever removed
	h.auditThreshold(true, a.Funded, policy.Total, ofSponsor)
	for _, l := range h.budgets {
		h.auditThreshold(false, usd.Amount(l.Max), l.Period, ofLicense)
	}
}

// auditThreshold audits the one settlement that takes a budget to 80%.
func (h *Hold) auditThreshold(ofSponsor bool, limit usd.Amount, period policy.Period, spent ledger.Counts) {
	r := &h.record
	before, threshold := usd.Amount(spent[period]), limit-limit/5
	if before < threshold && before+r.Cost >= threshold {
		detail := fmt.Sprintf("$%s is spent of %s", before+r.Cost, budgetName(ofSponsor, limit, period))
		h.books.appendAudit(audit.Entry{Kind: audit.BudgetWarning, Sponsor: r.Sponsor, License: r.License, Detail: detail})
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
		b.journal.deferCompaction()
		b.config.Log.Warn("the journal of holds cannot be shortened yet", zap.Error(err))
	}
}

// BudgetStatus returns the state of each of the license's budgets.
func (b *Books) BudgetStatus(ctx context.Context, buyer Buyer) ([]meter.Status, error) {
	r, err := buyer.request()
	if err != nil {
		return nil, err
	}
	return b.status(ctx, r)
}

// status counts as spent what another vault held when its lease expired.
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
