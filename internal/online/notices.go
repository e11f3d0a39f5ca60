package online

import (
	"errors"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// ErrWithdrawn comes joined with verify.ErrUnavailable while a hard notice
// keeps the last approval from serving.
var ErrWithdrawn = errors.New("a webhook has withdrawn the last approval, and the issuer has not been heard since")

// moment is now, as the beginning of a look-up.
func (s *Source) moment() revocation.Moment {
	return revocation.Moment{At: time.Now(), Here: true, Epoch: s.Notices().Epoch()}
}

// outdated reports whether a notice calls for a new verdict in place of st, and
// whether st must not serve until there is one.
func (s *Source) outdated(st *state, now time.Time) (outdated, hard bool) {
	notices := s.Notices()
	epoch := notices.Epoch()
	if epoch == 0 || st == nil {
		return false, false
	}
	lic := st.License
	standing := lic != nil && !lic.Expired(now)
	if st.clearAt.Load() == epoch {
		return false, false
	}
	if lic != nil {
		subjects := []revocation.Subject{revocation.Account, revocation.About("license", lic.ID), revocation.About("product", lic.Product)}
		if k := lic.Keygen; k != nil {
			subjects = append(subjects, revocation.About("policy", k.Policy), revocation.About("user", k.Owner))
		}
		outdated, hard = notices.Outdated(s.Issuer.Name(), st.began, subjects...)
	}
	if !outdated && !standing { // a refusal does not say which license it is about
		outdated, _ = notices.Outdated(s.Issuer.Name(), st.began)
	}
	if !outdated {
		st.clearAt.Store(epoch)
	}
	return outdated, hard
}
