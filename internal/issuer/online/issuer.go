package online

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An Issuer is the protocol of one license server.
type Issuer interface {
	// Name identifies the issuer in call caps, webhook notices, metrics and logs.
	Name() string
	// Scope names the account and everything that a verdict depends on. Stored
	// records are bound to it.
	Scope() string
	Fit(key string) issuer.Fit
	// Ask gets a verdict from the server, making each call through call.
	Ask(call Caller, q Question) (*Answer, error)
	// Open verifies an [Answer.Record] about key again.
	Open(key string, record []byte) (*Answer, error)
	// UsesFingerprint reports whether verdicts depend on the client's fingerprint.
	// Each pair of key and fingerprint then has a verdict of its own.
	UsesFingerprint() bool
	// Subjects returns all that a webhook's notice may name to outdate an approval of lic.
	Subjects(lic *verify.License) []revocation.Subject
}

// A Caller runs one call to the server within the cap and the time-out.
type Caller func(func(context.Context) (callcap.Outcome, error)) error

// A Question is what to find out about a key.
type Question struct {
	Key string
	// Fingerprint, unless it is "", is the machine that the verdict must hold for.
	Fingerprint string
	// Previous is the current approval, if any.
	Previous *Answer
	// Renew asks for all that Previous says to be confirmed. Otherwise the
	// answer only adds to it.
	Renew bool
	// Want is the entitlements to ask about, if the issuer cannot list them.
	// When Previous is renewed, each is a question of its own. Otherwise they
	// are needed together, and the first that is missing ends the search.
	Want []string
	// Log is for what the operator should know of a look-up that succeeds.
	Log *zap.Logger
}

// An Answer is a verdict from the issuer: either License or Refusal is set.
type Answer struct {
	License *verify.License
	Refusal error
	// At is when the issuer gave the oldest part of the verdict.
	At time.Time
	// Partial is set if the license may hold entitlements nobody has asked about.
	Partial bool
	// Missing is the entitlements that this look-up found missing.
	Missing []string
	// Record is the evidence as JSON, which may hold the key.
	Record []byte
}

// Why a query for a [issuer.CacheOnly] verdict has none. Each comes joined
// with [verify.ErrUnavailable].
var (
	ErrNoRecord     = errors.New("no verdict on this key is remembered")
	ErrRecordTooOld = errors.New("the remembered verdict on this key is too old")
)

// ErrContradicted is matched when a look-up broke off after the issuer had
// already said that the previous approval no longer holds.
var ErrContradicted = errors.New("the stored approval no longer holds")
