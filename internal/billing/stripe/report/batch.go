package report

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// maxBatches bounds a row. More units wait in it for the next batch.
const maxBatches = 8

// advance brings the row's report up to date, and reports whether that has changed it. It changes nothing else.
func (p *pass) advance(s *source, l *license, row *ledger.Row, now time.Time) (changed bool) {
	report := row.Report(p.config.Event)
	if paused := l.billing == nil; !s.isCurrent(report) || report.Paused != paused {
		report = p.begin(s, l, row)
		changed = true
	}
	var kept []ledger.Batch
	for _, b := range report.Batches {
		if l.confirmed[b.ID] {
			continue
		}
		b.Open = b.Open && !changed // the row may be an old copy
		if armed, absent := l.absent[b.ID]; absent && armed == b.Armed {
			b = arm(b, l.billing, now)
		} else if mayResend(&b, now) {
			b = retimed(b, l.billing, now)
		}
		kept = append(kept, b)
	}
	used := now.Add(-max(time.Since(time.UnixMicro(l.use.Last)), 0).Truncate(time.Second))
	if units := row.Unbatched(report); units > 0 && !report.Paused {
		var added bool
		if kept, added = addBatch(kept, newBatch(l, report, units, used, now), now); added {
			report.Offset += units
		}
	}
	release(kept, now)
	if changed || !slices.Equal(kept, report.Batches) {
		report.Batches = kept
		report.Revision++
		return true
	}
	return false
}

// begin starts the row's report, or starts it again, behind the usage that is not to be billed.
func (p *pass) begin(s *source, l *license, row *ledger.Row) *ledger.Report {
	measure := p.config.Measure
	// Of the usage so far, only what this node has seen is sure to be recent.
	offset := max(row.Billable(measure)-measure.Of(l.use.Tally), 0)
	report := row.Report(p.config.Event)
	switch {
	case report == nil:
		bornBilled := l.record.Issued == nil && l.record.Created.UnixMicro() >= s.activation.Created
		if bornBilled || s.activation.Scanned && l.record.Issued == nil { // older usage would have left a report
			offset = 0
		}
		row.Reports = append(row.Reports, ledger.Report{Event: p.config.Event})
		report = &row.Reports[len(row.Reports)-1]
	case report.Measure != measure && report.Since >= s.activation.Since, // another node reports the other measure
		report.Paused && l.use.First < l.record.Stamps[record.BillingField]:
		offset = row.Billable(measure)
	case report.Measure == measure:
		offset = max(offset, report.Offset)
	default: // the last pass of the other measure may have taken some of them
		offset = max(offset, row.Billable(measure)-row.Unbatched(report))
	}
	if l.billing != nil && !report.Paused && (report.Measure == measure || report.Since == 0) {
		l.skipped = offset - report.Offset
	}
	report.Measure, report.Since, report.Series = measure, s.activation.Since, rand.Uint64()
	report.Offset, report.Paused = offset, l.billing == nil
	return report
}

// addBatch keeps an outage from filling a row: behind a batch that waits, one stays open and takes
// the units of its period. That keeps its id and its Armed, since a later copy of the row may have sent it.
func addBatch(batches []ledger.Batch, b ledger.Batch, now time.Time) (all []ledger.Batch, added bool) {
	if len(batches) == 0 {
		return []ledger.Batch{b}, true
	}
	last, full := &batches[len(batches)-1], len(batches) >= maxBatches
	switch {
	case last.Open && mayResend(last, now) && last.Customer == b.Customer && (last.Closes == b.Closes || full):
		last.Units += b.Units
		last.Timestamp, last.Closes = max(last.Timestamp, b.Timestamp), b.Closes
		return batches, true
	case full:
		return batches, false
	}
	last.Open, b.Open = false, true
	return append(batches, b), true
}

// release has the open batch sent once it waits for no other, or its period is over.
func release(batches []ledger.Batch, now time.Time) {
	for i := range batches {
		if b := &batches[i]; i == 0 || b.Closes != 0 && b.Closes <= now.Unix() {
			b.Open = false
		}
	}
}

// newBatch names the batch by where it begins. If a store goes back to an older row, the
// batch that is made again so has the id of the first, and Stripe refuses it.
func newBatch(l *license, report *ledger.Report, units int64, used, now time.Time) ledger.Batch {
	sum := cache.Sum(fmt.Sprintf("batch1 %q %q %d %d", l.key, report.Event, report.Series, report.Offset))
	b := ledger.Batch{ID: "tg_" + hex.EncodeToString(sum[:12]), Customer: l.billing.Customer, Units: units, Timestamp: used.Unix()}
	// A record that has changed since may be of the next period, unless that would be too short.
	end, unchanged := periodEnd(l.billing), l.record.Stamps[record.BillingField] <= l.use.Last
	if end.After(used) && (unchanged || end.Sub(used) < shortestPeriod) {
		b.Closes = end.Unix()
	}
	return arm(b, l.billing, now)
}

// arm readies a batch that Stripe surely lacks. One that is over an hour old gets the present
// time, unless its period has ended, so that no page of the log lies far from its batches.
func arm(b ledger.Batch, billing *record.Billing, now time.Time) ledger.Batch {
	b = retimed(b, billing, now)
	if now.Unix()-b.Timestamp > 3600 && b.Closes != 0 {
		b.Timestamp = min(now.Unix(), b.Closes-1)
	}
	b.First, b.Armed = b.Timestamp, now.Unix()
	return b
}
