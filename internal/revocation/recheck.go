package revocation

import (
	"strings"
	"time"
)

// An event can arrive early: Keygen queues it before the change, and answers
// from a replica that may lag by two seconds. So the result of a look-up that
// began within one of these spans after a notice holds only until that span ends.
var (
	usualLags = []time.Duration{3 * time.Second}
	// longLags are for a hard notice, where a stale answer costs the most, and for
	// a policy or a product, whose licenses are deleted some time after it.
	longLags = []time.Duration{usualLags[0], 10 * time.Second, time.Minute}
)

// A Recheck is when a verdict that came soon after a notice has to be confirmed.
// A zero time is never.
type Recheck struct {
	At time.Time
	// Hard is from when the verdict must not serve unconfirmed, even in an outage.
	Hard time.Time
}

// Recheck returns what the notices about subjects ask of a look-up that began
// after them. With no subjects, any notice from the issuer counts, as a soft one.
// It takes no lock.
func (s *Set) Recheck(issuer string, began Moment, subjects ...Subject) (r Recheck) {
	id := issuerID(issuer)
	if len(subjects) == 0 {
		r.At = s.endOfLag(id, began, usualLags)
	}
	for _, about := range subjects {
		lags := usualLags
		if kind, _, _ := strings.Cut(string(about), ":"); kind == "policy" || kind == "product" {
			lags = longLags
		}
		soft, hard := noticeID(id, about, false), noticeID(id, about, true)
		r.At = earlier(r.At, s.endOfLag(soft, began, lags))
		r.At = earlier(r.At, s.endOfLag(hard, began, longLags))
		r.Hard = earlier(r.Hard, s.endOfLag(hard, began, usualLags))
	}
	return r
}

// endOfLag returns the end of the first span after a notice in which the look-up
// began, or zero.
func (s *Set) endOfLag(notice string, began Moment, lags []time.Duration) time.Time {
	t, ok := s.notice(notice)
	if !ok {
		return time.Time{}
	}
	from := t.at
	if began.Local {
		from = t.arrived
	}
	for _, lag := range lags {
		if end := from.Add(lag); began.At.Before(end) {
			return end
		}
	}
	return time.Time{}
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
