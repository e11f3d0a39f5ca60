package keysat

import (
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// maxAhead allows for a clock that is set to the wrong time zone.
	maxAhead     = 24 * time.Hour
	reportPeriod = time.Hour
)

// IssuedAhead reports whether a key's issue date is so far after now that the
// local clock, or the issuer's, must be wrong. The key is valid all the same.
func IssuedAhead(issued, now time.Time) bool {
	return issued.Unix()-now.Unix() > int64(maxAhead/time.Second)
}

// checkClock calls [Config.OnIssuedAhead], at most once in reportPeriod.
func (s *Source) checkClock(lic *verify.License, now time.Time) {
	if !IssuedAhead(lic.IssuedAt, now) || now.IsZero() || s.config.OnIssuedAhead == nil {
		return
	}
	last := s.lastReport.Load()
	if last != nil && now.Sub(*last).Abs() < reportPeriod {
		return
	}
	if s.lastReport.CompareAndSwap(last, new(now)) {
		s.config.OnIssuedAhead(lic)
	}
}
