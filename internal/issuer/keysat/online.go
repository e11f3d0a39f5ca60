package keysat

import (
	"context"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/verify"
)

var (
	errNoFingerprint  = fmt.Errorf("%w: the request names no machine", verify.ErrMachine)
	errBadFingerprint = fmt.Errorf("%w: a fingerprint is at most %d bytes of UTF-8", verify.ErrMachine, online.MaxFingerprint)
)

// An OnlineSource has a server decide on each key that verifies offline.
type OnlineSource struct {
	*Source
	denyTrials bool
	server     issuer.Source
}

// NewOnlineSource puts the offline checks in front of server, which is the
// source for a [Server].
func NewOnlineSource(config Config, memory *issuer.Memory, server issuer.Source) *OnlineSource {
	offline := config
	offline.DenyTrials = false // a trial that has been paid for keeps its key
	return &OnlineSource{Source: NewSource(offline, memory), denyTrials: config.DenyTrials, server: server}
}

// Resolve implements [issuer.Source].
func (s *OnlineSource) Resolve(ctx context.Context, q *issuer.Query) (*verify.License, error) {
	p, err := s.check(q)
	if err != nil {
		return nil, err
	}
	if err := s.checkMachine(&q.Unpacked, q.Fingerprint); err != nil {
		return nil, err
	}
	asked := q
	if p.respelled {
		asked = new(*q)
		asked.Key = canonical(q.Key)
		asked.Digest = cache.Sum(asked.Key)
	}
	lic, err := s.server.Resolve(ctx, asked)
	q.CalledIssuer, q.Slot = asked.CalledIssuer, asked.Slot
	if err == nil && lic.Trial && s.denyTrials {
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
	return signed.Check(time.Time{}, fingerprint) // the zero time skips expiry, which the server decides
}

// canonical returns the spelling in which a well-formed key was issued.
func canonical(key string) string {
	return strings.ToUpper(strings.Join(strings.Fields(key), ""))
}
