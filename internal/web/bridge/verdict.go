package bridge

import (
	"errors"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/keygen"
)

// A code is one of Gatewarden's, but for the last two.
type code string

const (
	codeValid        code = "VALID"
	codeMissing      code = "MISSING_LICENSE"
	codeInvalid      code = "INVALID_LICENSE"
	codeUsedUp       code = "USAGE_LIMIT_EXCEEDED"
	codeCacheExpired code = "CACHE_EXPIRED"
	codeCacheIO      code = "CACHE_IO_ERROR"
	codeProtocol     code = "PROTOCOL_ERROR"
	codeConfig       code = "CONFIG_ERROR"
	codeUnsigned     code = "SIGNATURE_MISSING"
	codeBadSignature code = "SIGNATURE_INVALID"
	codeDigest       code = "DIGEST_MISMATCH"
	codeTooOld       code = "RESPONSE_TOO_OLD"
	codeFromFuture   code = "RESPONSE_FROM_FUTURE"
	codeTransport    code = "TRANSPORT_ERROR"
	codeMeterIO      code = "METER_IO"
	codeRateLimited  code = "RATE_LIMITED"
	codeUnauthorized code = "UNAUTHORIZED"
	codeNoProfile    code = "PROFILE_NOT_FOUND"
	codeBadRequest   code = "BAD_REQUEST"
	codeLockdown     code = "LOCKDOWN"
)

// A translation is a denial in Gatewarden's terms, with its status on validate-key.
type translation struct {
	code   code
	status int
}

var causes = []struct {
	err error
	translation
}{
	{gate.ErrStore, translation{codeCacheIO, http.StatusOK}},
	{keygen.ErrUnsigned, translation{codeUnsigned, http.StatusBadGateway}},
	{keygen.ErrBadSignature, translation{codeBadSignature, http.StatusBadGateway}},
	{keygen.ErrDigest, translation{codeDigest, http.StatusBadGateway}},
	{keygen.ErrTooOld, translation{codeTooOld, http.StatusBadGateway}},
	{keygen.ErrFromFuture, translation{codeFromFuture, http.StatusBadGateway}},
	{keygen.ErrTransport, translation{codeTransport, http.StatusBadGateway}},
	{online.ErrNoRecord, translation{codeInvalid, http.StatusOK}},
	{online.ErrRecordTooOld, translation{codeCacheExpired, http.StatusOK}},
}

func translate(d *denial.Denial) translation {
	switch d.Code {
	case denial.MissingLicense:
		return translation{codeMissing, http.StatusOK}
	case denial.UsageLimitExceeded:
		return translation{codeUsedUp, http.StatusOK}
	case denial.RateLimited, denial.ConcurrencyLimited:
		return translation{codeRateLimited, http.StatusTooManyRequests}
	case denial.ValidationError:
		return translateCause(d.Cause)
	default:
		return translation{codeInvalid, http.StatusOK}
	}
}

// translateCause says why there is no verdict.
func translateCause(cause error) translation {
	if cause == nil { // no call failed, as when a license's own limits cannot be read
		return translation{codeConfig, http.StatusInternalServerError}
	}
	for _, c := range causes {
		if errors.Is(cause, c.err) {
			return c.translation
		}
	}
	if e, ok := errors.AsType[*keygen.Error](cause); ok && e.Status == http.StatusOK {
		return translation{codeProtocol, http.StatusOK}
	}
	return translation{codeTransport, http.StatusBadGateway}
}

// ask has the request's profile decide on its key. If ok is false, it has replied.
func (b *Bridge) ask(w http.ResponseWriter, r *http.Request, q gate.Question) (p Profile, a gate.Answer, ok bool) {
	req, status, err := readRequest(w, r)
	if err != nil {
		fail(w, status, codeBadRequest, err.Error())
		return p, a, false
	}
	if p, ok = b.profiles[*req.ProfileID]; !ok {
		fail(w, http.StatusNotFound, codeNoProfile, "there is no such profile; /v1/health lists them")
		return p, a, false
	}
	if req.hasUnknownMembers {
		b.warnOfUnknownMembers()
	}
	q.Key, q.Fingerprint, q.Client = strings.TrimSpace(*req.LicenseKey), req.Fingerprint, peer(r)
	a = p.Decider.Ask(r.Context(), q)
	if a.Denial != nil && a.Denial.Code == denial.Lockdown {
		fail(w, http.StatusServiceUnavailable, codeLockdown, a.Denial.Message)
		return p, a, false
	}
	return p, a, true
}

func (b *Bridge) validateKey(w http.ResponseWriter, r *http.Request) {
	p, a, ok := b.ask(w, r, gate.Question{Freshness: issuer.IssuerFirst})
	if !ok {
		return
	}
	if a.Denial == nil {
		reply(w, http.StatusOK, approval(p, a, !a.CalledIssuer))
	} else if why := translate(a.Denial); why.status == http.StatusOK {
		reply(w, http.StatusOK, refusal(why.code, false))
	} else {
		fail(w, why.status, why.code, a.Denial.Message)
	}
}

func (b *Bridge) checkAccess(w http.ResponseWriter, r *http.Request) {
	p, a, ok := b.ask(w, r, gate.Question{Freshness: issuer.CacheOnly})
	switch {
	case !ok:
	case a.Denial == nil:
		reply(w, http.StatusOK, approval(p, a, true))
	default:
		reply(w, http.StatusOK, refusal(translate(a.Denial).code, true))
	}
}

func (b *Bridge) recordUse(w http.ResponseWriter, r *http.Request) {
	_, a, ok := b.ask(w, r, gate.Question{Charge: true})
	if !ok {
		return
	}
	if a.Denial == nil {
		reply(w, http.StatusOK, recorded{true, a.Remaining, a.Month})
		return
	}
	c, status := translate(a.Denial).code, http.StatusInternalServerError
	switch c {
	case codeUsedUp, codeRateLimited:
		status = http.StatusTooManyRequests
	case codeMissing, codeInvalid:
		status = http.StatusForbidden
	case codeCacheIO:
		c = codeMeterIO
	default:
	}
	fail(w, status, c, a.Denial.Message)
}

func approval(p Profile, a gate.Answer, fromCache bool) result {
	res := result{
		Valid: true, FromCache: fromCache, StateCode: codeValid,
		Entitlements: append([]string{}, p.Required...), Usage: &usage{Remaining: a.Remaining},
	}
	if at := a.License.ExpiresAt; !at.IsZero() {
		res.ExpiresAt = new(at.UTC().Format("2006-01-02T15:04:05.999-07:00"))
	}
	if a.Month != nil && *a.Month > 0 {
		res.Usage.LocalUses = a.Month
	}
	if k := a.License.Keygen; k != nil {
		res.Usage.MaxUses, res.Usage.CurrentUses = k.MaxUses, &k.Uses
		if k.Code != "" {
			res.StateCode = code(k.Code)
		}
	}
	return res
}

func refusal(c code, fromCache bool) result {
	return result{FromCache: fromCache, StateCode: c, Entitlements: []string{}}
}
