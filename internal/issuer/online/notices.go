package online

import (
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

// ErrWithdrawn comes joined with verify.ErrUnavailable while a hard notice
// keeps the last approval from serving.
var ErrWithdrawn = errors.New("a webhook has withdrawn the last approval, and the issuer has not been heard since")

// moment returns the start of a look-up that begins now.
func (s *Source) moment() revocation.Moment {
	return revocation.Moment{At: time.Now(), Local: true, Epoch: s.Notices().Epoch()}
}

// outdated reports whether a notice calls for a new verdict in place of st, and
// whether st must not serve until there is one.
func (s *Source) outdated(st *state, now time.Time) (outdated, hard bool) {
	epoch := s.Notices().Epoch()
	if epoch == 0 || st == nil || st.clearAt.Load() == epoch {
		return false, false
	}
	var d staleness
	if st.license.exists() {
		s.applyNotices(&d, st, now, s.Issuer.Subjects(st.license.unpack(new(verify.License))))
	}
	if !st.license.holds(now) { // a refusal does not say which license it is about
		s.applyNotices(&d, st, now, nil)
	}
	if !d.outdated && !d.recheckPending {
		st.clearAt.Store(epoch)
	}
	return d.outdated, d.hard
}

// A staleness is what the notices say of a verdict.
type staleness struct{ outdated, hard, recheckPending bool }

func (s *Source) applyNotices(d *staleness, st *state, now time.Time, subjects []revocation.Subject) {
	notices, issuer := s.Notices(), s.Issuer.Name()
	outdated, hard := notices.Outdated(issuer, st.began, subjects...)
	recheck := notices.Recheck(issuer, st.began, subjects...)
	due := func(at time.Time) bool { return !at.IsZero() && !now.Before(at) }
	d.outdated = d.outdated || outdated || due(recheck.At)
	d.hard = d.hard || hard || due(recheck.Hard)
	d.recheckPending = d.recheckPending || !recheck.At.IsZero()
}
