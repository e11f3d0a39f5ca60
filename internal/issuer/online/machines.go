package online

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// MaxFingerprint is the longest fingerprint, in bytes, that an issuer is asked about.
	MaxFingerprint = 1024
	// maxMachines is how many fingerprints of one key get a record within [KeepFor].
	maxMachines = 256
)

var (
	errLongFingerprint   = fmt.Errorf("%w: the fingerprint is longer than %d bytes", verify.ErrMachine, MaxFingerprint)
	errBinaryFingerprint = fmt.Errorf("%w: the fingerprint is not UTF-8, or has a null byte", verify.ErrMachine)
	errEmptyFingerprint  = fmt.Errorf("%w: the fingerprint is empty", verify.ErrMachine)
)

// checkFingerprint refuses a fingerprint that a call could not carry as it is.
func (s *Source) checkFingerprint(who subject, q *issuer.Query) error {
	switch {
	case len(who.fingerprint) > MaxFingerprint:
		return errLongFingerprint
	case !utf8.ValidString(who.fingerprint), strings.ContainsRune(who.fingerprint, 0): // an issuer may answer 400, which counts as an outage
		return errBinaryFingerprint
	case q.CheckMachine && q.Fingerprint == "" && !s.perMachine: // an issuer that uses fingerprints has its own rule for none
		return errEmptyFingerprint
	}
	return nil
}

// scope is what the subject's record is bound to, besides the key.
func (s *Source) scope(who subject) string {
	if who.fingerprint == "" {
		return s.Issuer.Scope()
	}
	return issuer.Scope(s.Issuer.Scope(), fmt.Sprintf("%x", who.fingerprint))
}

// A tally counts the fingerprints of a genuine key that were given a record.
type tally struct {
	Format int       `json:"format"`
	Count  int       `json:"count"`
	Since  time.Time `json:"since"`
}

func (s *Source) tallyScope() string { return issuer.Scope(s.Issuer.Scope(), "machines") }

// machines returns the key's tally, or nil if it has none that this release can read.
func (s *Source) machines(who subject) *tally {
	raw, _ := s.Records.Load(s.life, s.tallyScope(), who.key)
	var t tally
	if json.Unmarshal(raw, &t) != nil || t.Format != recordFormat {
		return nil
	}
	return &t
}

// admitMachine reports whether the first verdict on a genuine subject gets a
// record. A client can make up fingerprints, so only approved ones do, and only so many.
func (s *Source) admitMachine(who subject, st *state) bool {
	if who.fingerprint == "" {
		return true
	}
	s.tallying.Lock()
	defer s.tallying.Unlock()
	t := s.machines(who)
	switch {
	case t == nil || time.Since(t.Since) > KeepFor:
		t = &tally{Format: recordFormat, Since: time.Now()}
	case st.License == nil || t.Count >= maxMachines:
		return false
	}
	if st.License != nil {
		t.Count++
	}
	raw, _ := json.Marshal(t) // numbers and the clock's date always encode
	s.health.saved(s, s.Records.Save(context.WithoutCancel(s.life), s.tallyScope(), who.key, raw, t.Since.Add(KeepFor)))
	return st.License != nil
}
