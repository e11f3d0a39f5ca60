package offline

import (
	"context"
	"errors"
	"fmt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

var errOtherKey = fmt.Errorf("%w: the license file is encrypted for another key or machine", verify.ErrUnknown)

// checkSiteFile is [Source.check] for a site license that is a file. It stands in for the directory.
func (s *Source) checkSiteFile(q *issuer.Query) *result {
	id := q.Site.TextDigest.In(s.index.Load().scope)
	if q.Fingerprint != "" {
		id = cache.Sum(q.Fingerprint).In(id)
	}
	if r := issuer.Cached[*result](s.memory, id); r != nil {
		return r
	}
	r := s.evaluateSiteFile(q)
	s.memory.Positive.Set(id, r, 0) // only the operator and the administrator can supply one
	return r
}

func (s *Source) evaluateSiteFile(q *issuer.Query) *result {
	var f file
	if err := f.accept(q.Site.File, s.config.PublicKeys); errors.Is(err, verify.ErrRefused) {
		return &result{err: err}
	} else if err != nil {
		return &result{err: fmt.Errorf("%w: its file cannot be used: %w", verify.ErrRefused, err)}
	}
	files := newIndex(map[string]*file{"": &f})
	switch document, err := files.find([]string{q.Key}, q.Fingerprint); {
	case err != nil:
		return &result{err: err}
	case document == nil && f.machine && q.Fingerprint == "":
		return &result{err: verify.ErrMachine}
	case document == nil:
		return &result{err: errOtherKey}
	}
	return s.evaluate(files, q.Key, q.Fingerprint)
}

// resolveSite is for a site license that has a file. The file's own end becomes the
// license's expiry, so that the site's notice, grace and remembered time apply to it.
func (s *Source) resolveSite(ctx context.Context, q *issuer.Query, r *result) (*verify.License, error) {
	err := r.document.Check(q.SiteTime)
	ranOut := errors.Is(err, verify.ErrExpired)
	if err != nil && !ranOut {
		return nil, err
	}
	online := s.config.Online
	if online != nil && (ranOut || r.terms.License.Expired(q.SiteTime)) {
		if lic, err := online.Resolve(ctx, q); !errors.Is(err, verify.ErrUnavailable) && !errors.Is(err, verify.ErrExpired) {
			return lic, err
		}
	}
	q.Slot, q.Unpacked = &r.slot, *r.terms.License
	lic, end := &q.Unpacked, r.document.Expiry
	if (online == nil || ranOut) && !end.IsZero() && (lic.ExpiresAt.IsZero() || end.Before(lic.ExpiresAt)) {
		lic.ExpiresAt = end
	}
	return lic, nil
}
