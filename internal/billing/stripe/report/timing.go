package report

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

const (
	// identifierTTL is how long after its arrival Stripe refuses an identifier again.
	identifierTTL = 24 * time.Hour
	// resendWindow leaves room for clocks that differ.
	resendWindow = identifierTTL - time.Hour
	// countingLag is how long Stripe is given to count an event in its summaries.
	countingLag = 10 * time.Minute
	// draftTime is within the hour after a period's end in which its invoice still takes usage.
	draftTime = 50 * time.Minute
	// overdueAfter is when a batch has waited for longer than a passing fault explains.
	overdueAfter = 10 * time.Minute
	// shortestPeriod is that of a daily price.
	shortestPeriod = 24 * time.Hour
)

// mayResend reports whether Stripe would still know b, if an earlier attempt has arrived.
func mayResend(b *ledger.Batch, now time.Time) bool {
	return now.Sub(time.Unix(b.Armed, 0)) < resendWindow
}

func isOverdue(b *ledger.Batch, now time.Time) bool {
	return now.Sub(time.Unix(b.Armed, 0)) > overdueAfter
}

// periodEnd returns zero if it is unknown. billing may be nil.
func periodEnd(billing *record.Billing) time.Time {
	switch {
	case billing == nil:
		return time.Time{}
	case !billing.Ends.IsZero() && (billing.RenewsAt.IsZero() || billing.Ends.Before(billing.RenewsAt)):
		return billing.Ends
	}
	return billing.RenewsAt
}

// inDraft reports whether the period that ends then is over, and its invoice still takes usage.
func inDraft(end, now time.Time) bool { return !now.Before(end) && now.Sub(end) < draftTime }

// retimed returns b with a timestamp that is still billed: its own, unless that may be on a final invoice.
func retimed(b ledger.Batch, billing *record.Billing, now time.Time) ledger.Batch {
	at, closes, end := time.Unix(b.Timestamp, 0), time.Unix(b.Closes, 0), periodEnd(billing)
	stillOpen := now.Before(closes) && b.Closes == end.Unix() || inDraft(closes, now)
	// A billing cycle that restarts is invoiced at once. The margin is for clocks that differ.
	cutShort := closes.Sub(now) > time.Minute && !end.IsZero() && b.Closes != end.Unix()
	safe := now.Sub(at) < draftTime && !cutShort || stillOpen
	switch {
	case billing != nil && inDraft(billing.Ends, now): // no later invoice will come
		if last := billing.Ends.Unix() - 1; !safe || b.Timestamp > last {
			b.Timestamp, b.Closes = last, billing.Ends.Unix()
		}
	case !safe:
		b.Timestamp, b.Closes = now.Unix(), 0
		if end.After(now) {
			b.Closes = end.Unix()
		}
	}
	return b
}

// A span is the Unix seconds from one whole minute up to another.
type span struct{ from, to int64 }

// spanOf returns the minutes from that of one time to that of the other.
func spanOf(a, b int64) span {
	first, last := min(a, b), max(a, b)
	return span{first - first%60, last - last%60 + 60}
}

// with returns the least span that holds both. other may be zero.
func (s span) with(other span) span {
	if other == (span{}) {
		return s
	}
	return span{min(s.from, other.from), max(s.to, other.to)}
}

func (s span) holds(other span) bool    { return s.from <= other.from && other.to <= s.to }
func (s span) overlaps(other span) bool { return s.from < other.to && other.from < s.to }
