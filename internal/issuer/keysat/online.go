package keysat

import (
	"context"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/verify"
)

var (
	errNoFingerprint  = fmt.Errorf("%w: the request names no machine", verify.ErrMachine)
	errBadFingerprint = fmt.Errorf("%w: a fingerprint is at most %d bytes of UTF-8", verify.ErrMachine, online.MaxFingerprint)
)

// OnlineConfig says which keys to ask a server about.
type OnlineConfig struct {
	Config
	// RequireFingerprint refuses requests without one, for which Keysat would
	// skip its seat checks.
	RequireFingerprint bool
}

// An OnlineSource has a server decide on each key that verifies offline.
type OnlineSource struct {
	config  OnlineConfig
	offline *Source
	server  issuer.Source
}

// NewOnlineSource puts the offline checks in front of server, which is the
// source for a [Server].
func NewOnlineSource(config OnlineConfig, memory *issuer.Memory, server issuer.Source) *OnlineSource {
	offline := config.Config
	offline.DenyTrials = false // a trial that has been paid for keeps its key
	return &OnlineSource{config: config, offline: NewSource(offline, memory), server: server}
}

// Fit implements [issuer.Source].
func (*OnlineSource) Fit(key string) issuer.Fit { return fit(key) }

// Knows implements [issuer.Source].
func (s *OnlineSource) Knows(ctx context.Context, q *issuer.Query) bool {
	return s.offline.Knows(ctx, q)
}

// Resolve implements [issuer.Source].
func (s *OnlineSource) Resolve(ctx context.Context, q *issuer.Query) (*verify.License, error) {
	r := s.offline.check(q)
	if r.err != nil {
		return nil, r.err
	}
	if err := s.checkMachine(r.license, q.Fingerprint); err != nil {
		return nil, err
	}
	asked := q
	if r.respelled != nil {
		asked = new(*q)
		asked.Key, asked.Digest = canonical(q.Key), *r.respelled
	}
	lic, err := s.server.Resolve(ctx, asked)
	if asked != q && asked.CalledIssuer {
		q.CalledIssuer = true
	}
	if err == nil && lic.Trial && s.config.DenyTrials {
		return nil, errTrial
	}
	return lic, err
}

// checkMachine comes before the call, which would give the machine a seat.
func (s *OnlineSource) checkMachine(signed *verify.License, fingerprint string) error {
	switch {
	case fingerprint == "" && s.config.RequireFingerprint:
		return errNoFingerprint
	case len(fingerprint) > online.MaxFingerprint || !utf8.ValidString(fingerprint):
		return errBadFingerprint
	}
	return signed.Check(time.Time{}, fingerprint) // at no time, since expiry is the server's to judge
}

// canonical returns the spelling in which a well-formed key was issued.
func canonical(key string) string {
	return strings.ToUpper(strings.Join(strings.Fields(key), ""))
}
