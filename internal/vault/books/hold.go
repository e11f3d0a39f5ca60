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
	// maxLowerings allows for other calls that take money meanwhile.
	maxLowerings = 3
)

// uncapped gives a license with no budget a lease in its row, which recovery needs.
var uncapped = policy.Limits{{Kind: policy.Quota, Period: policy.Total, Max: maxCounted}}

// A Buyer is a license that spends a sponsor's money.
type Buyer struct {
	Sponsor, License, Meter string
	// Budgets are quotas in nano-dollars.
	Budgets policy.Limits
	// Markup sets what the budgets are charged.
	Markup policy.Markup
}

// A Quote is a call that has yet to be made.
type Quote struct {
	Model   string
	MaxCost usd.Amount
	// Lower, if set, makes the call cost no more than most, if it can, and returns its new MaxCost.
	Lower func(most usd.Amount) usd.Amount
}

// A Use is how a call ended. The zero value is for one that reached no provider.
type Use struct {
	Key       string
	Cost      usd.Amount
	Estimated bool
	Counts    audit.Counts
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
	OfSponsor                bool
	Limit, Remaining, Needed usd.Amount
	Period                   policy.Period
	// Reset is zero if no new period helps.
	Reset time.Time
	// BlockedByHolds is set if the call could fit once the calls in flight have settled.
	BlockedByHolds bool

	// fits is the charge to lower the call to.
	fits usd.Amount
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

// Reserve holds a call's maximum cost of the sponsor's funds, and its maximum charge
// of each budget, or nothing. A call that a budget does not cover is lowered to fit,
// unless it only has to wait for others. An error other than [ErrUnknownSponsor],
// [ErrPaused] and [*Exhausted] means that the call cannot be counted.
func (b *Books) Reserve(ctx context.Context, buyer Buyer, quote Quote) (*Hold, error) {
	for try := 1; ; try++ {
		h, err := b.reserve(ctx, buyer, quote)
		e, exhausted := errors.AsType[*Exhausted](err)
		if !exhausted || e.BlockedByHolds {
			return h, err
		}
		before := quote.MaxCost
		if !e.OfSponsor && quote.Lower != nil && try <= maxLowerings {
			quote.MaxCost = quote.Lower(affordable(e.fits, buyer.Markup))
		}
		if quote.MaxCost >= before {
			b.auditExhaustion(buyer, e)
			return nil, e
		}
	}
}

func (b *Books) reserve(ctx context.Context, buyer Buyer, quote Quote) (*Hold, error) {
	a, err := b.account(buyer.Sponsor)
	switch {
	case err != nil:
		return nil, err
	case a.Paused:
		return nil, ErrPaused
	case quote.MaxCost < 0:
		return nil, fmt.Errorf("%w: a cost cannot be negative", ErrInvalid)
	}
	h := &Hold{books: b, budgets: buyer.Budgets, record: record{
		Sponsor: buyer.Sponsor, License: buyer.License, Meter: buyer.Meter, Model: quote.Model, MaxCost: quote.MaxCost, Markup: buyer.Markup,
	}}
	if h.license.Request, err = buyer.request(); err != nil {
		return nil, err
	}
	if len(buyer.Budgets) == 0 {
		h.license.Limits = uncapped
	}
	h.sponsor.Request = a.request(buyer.Sponsor)
	h.sponsor.Cost = int64(min(quote.MaxCost, usd.Max+1)) // more than any sponsor has
	h.license.Cost = int64(charge(quote.MaxCost, buyer.Markup))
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
	remaining, unspent := usd.Max, usd.Max
	for _, s := range all {
		remaining, unspent = min(remaining, usd.Amount(s.Remaining)), min(unspent, usd.Amount(max(s.Max-s.Used, 0)))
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
	e.Needed, e.fits = usd.Amount(t.Cost), remaining
	if remaining < unspent/2 { // waiting for the calls in flight is better than an answer that is cut that short
		e.fits = unspent
	}
	return e
}

func (b *Books) auditExhaustion(buyer Buyer, e *Exhausted) {
	b.mu.Lock()
	defer b.mu.Unlock()
	key := licenseKey(buyer.License, buyer.Meter)
	if e.OfSponsor {
		key = sponsorKey(buyer.Sponsor)
		b.underfunded[buyer.Sponsor] = true
	}
	if now := time.Now(); now.Sub(b.exhaustionAuditedAt[key]) >= time.Minute {
		if len(b.exhaustionAuditedAt) >= maxAuditedRows {
			clear(b.exhaustionAuditedAt)
		}
		b.exhaustionAuditedAt[key] = now
		b.appendAudit(audit.Entry{Kind: audit.BudgetExhausted, Sponsor: buyer.Sponsor, License: buyer.License, Detail: e.Error()})
	}
}

// Settle charges the call's cost, also if it is above the hold, and frees the rest.
// It is idempotent.
func (h *Hold) Settle(use Use) {
	b := h.books
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[h.record.ID] == nil {
		return
	}
	h.settle(use)
	if b.journal.needsCompaction() && !b.compacting {
		b.compacting = true
		b.compactions.Go(b.compact)
	}
}

// settle needs the lock of the books.
func (h *Hold) settle(use Use) {
	b, r := h.books, &h.record
	ofSponsor, ofLicense := h.updatePlaces()
	headroom := maxCounted - max(ofSponsor[policy.Total], ofLicense[policy.Total])
	r.Settled = true
	r.Cost = max(min(use.Cost, usd.Max, usd.Amount(headroom), affordable(min(usd.Amount(headroom), usd.Max), r.Markup)), 0)
	r.Key, r.Estimated, r.Counts = use.Key, use.Estimated, use.Counts
	b.journalSettlement(r)
	h.sponsor.CommitAtOnce(int64(r.Cost))
	h.license.CommitAtOnce(int64(r.charge()))
	delete(b.open, r.ID)
	b.unflushed = append(b.unflushed, *r)

	a, _ := b.account(r.Sponsor) // none is ever removed
	h.auditThreshold(true, a.Funded, policy.Total, ofSponsor, r.Cost)
	for _, l := range h.budgets {
		h.auditThreshold(false, usd.Amount(l.Max), l.Period, ofLicense, r.charge())
	}
}

// journalSettlement also audits a call that reached a provider. The journal gets the
// entry's number first, which tells recovery whether the audit log has it.
func (b *Books) journalSettlement(r *record) {
	journal := func(auditSeq uint64) {
		r.AuditSeq = auditSeq
		if err := b.journal.append(*r); err != nil {
			b.config.Log.Error("recording a settlement; a crash now would charge the call's worst case too", zap.Error(err))
		}
	}
	if r.Key == "" || b.config.Audit == nil {
		journal(0)
		return
	}
	b.noteAudit(b.config.Audit.AppendAfter(journal, r.usedEntry()))
}

// auditThreshold audits the one settlement that takes a budget to 80%.
func (h *Hold) auditThreshold(ofSponsor bool, limit usd.Amount, period policy.Period, spent ledger.Counts, added usd.Amount) {
	r := &h.record
	before, threshold := usd.Amount(spent[period]), limit-limit/5
	if before < threshold && before+added >= threshold {
		detail := fmt.Sprintf("$%s is spent of %s", before+added, budgetName(ofSponsor, limit, period))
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

// BudgetStatus returns the state of each of the license's budgets, and what it has been charged this month.
func (b *Books) BudgetStatus(ctx context.Context, buyer Buyer) (budgets []meter.Status, month usd.Amount, err error) {
	r, err := buyer.request()
	if err != nil {
		return nil, 0, err
	}
	r.Limits = append(slices.Clip(r.Limits), policy.Limit{Kind: policy.Quota, Period: policy.Month, Max: maxCounted})
	all, err := b.status(ctx, r)
	if err != nil {
		return nil, 0, err
	}
	last := len(all) - 1
	return all[:last], usd.Amount(all[last].Used), nil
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
