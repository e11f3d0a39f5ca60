package online

import (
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

// A machineCount counts the fingerprints of a genuine key that were given a record.
type machineCount struct {
	Format int       `json:"format"`
	Count  int       `json:"count"`
	Since  time.Time `json:"since"`
}

func (s *Source) machineCountScope() string { return issuer.Scope(s.Issuer.Scope(), "machines") }

// loadMachineCount returns the key's count, or nil if it has none that this release can read.
func (s *Source) loadMachineCount(who subject) *machineCount {
	raw, _ := s.Records.Load(s.ctx, s.machineCountScope(), who.key)
	var c machineCount
	if json.Unmarshal(raw, &c) != nil || c.Format != recordFormat {
		return nil
	}
	return &c
}

// admitMachine reports whether the first verdict on a genuine subject gets a
// record. A client can make up fingerprints, so only approved ones do, and only so many.
func (s *Source) admitMachine(who subject, st *state) bool {
	if who.fingerprint == "" {
		return true
	}
	s.machineCountMu.Lock()
	defer s.machineCountMu.Unlock()
	c := s.loadMachineCount(who)
	switch {
	case c == nil || time.Since(c.Since) > KeepFor:
		c = &machineCount{Format: recordFormat, Since: time.Now()}
	case !st.license.exists() || c.Count >= maxMachines:
		return false
	}
	if st.license.exists() {
		c.Count++
	}
	raw, _ := json.Marshal(c) // numbers and the clock's date always encode
	s.save(s.machineCountScope(), who.key, raw, c.Since.Add(KeepFor))
	return st.license.exists()
}
