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

// A reading is a denial in Gatewarden's terms, with its status on validate-key.
type reading struct {
	code   code
	status int
}

var causes = []struct {
	err error
	reading
}{
	{gate.ErrStore, reading{codeCacheIO, http.StatusOK}},
	{keygen.ErrUnsigned, reading{codeUnsigned, http.StatusBadGateway}},
	{keygen.ErrBadSignature, reading{codeBadSignature, http.StatusBadGateway}},
	{keygen.ErrDigest, reading{codeDigest, http.StatusBadGateway}},
	{keygen.ErrTooOld, reading{codeTooOld, http.StatusBadGateway}},
	{keygen.ErrFromFuture, reading{codeFromFuture, http.StatusBadGateway}},
	{keygen.ErrTransport, reading{codeTransport, http.StatusBadGateway}},
	{online.ErrNoRecord, reading{codeInvalid, http.StatusOK}},
	{online.ErrRecordTooOld, reading{codeCacheExpired, http.StatusOK}},
}

func read(d *denial.Denial) reading {
	switch d.Code {
	case denial.MissingLicense:
		return reading{codeMissing, http.StatusOK}
	case denial.UsageLimitExceeded:
		return reading{codeUsedUp, http.StatusOK}
	case denial.RateLimited, denial.ConcurrencyLimited:
		return reading{codeRateLimited, http.StatusTooManyRequests}
	case denial.ValidationError:
		return readCause(d.Cause)
	default:
		return reading{codeInvalid, http.StatusOK}
	}
}

// readCause says why there is no verdict.
func readCause(cause error) reading {
	if cause == nil { // no call failed, as when a license's own limits cannot be read
		return reading{codeConfig, http.StatusInternalServerError}
	}
	for _, c := range causes {
		if errors.Is(cause, c.err) {
			return c.reading
		}
	}
	if e, ok := errors.AsType[*keygen.Error](cause); ok && e.Status == http.StatusOK {
		return reading{codeProtocol, http.StatusOK}
	}
	return reading{codeTransport, http.StatusBadGateway}
}

// ask puts the request's key to its profile. If ok is false, it has replied.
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
	if req.hasOthers {
		b.warnOfOthers()
	}
	q.Key, q.Fingerprint, q.Client = strings.TrimSpace(*req.LicenseKey), req.Fingerprint, peer(r)
	if a = p.Judge.Ask(r.Context(), q); a.Denial != nil && a.Denial.Code == denial.Lockdown {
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
	} else if why := read(a.Denial); why.status == http.StatusOK {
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
		reply(w, http.StatusOK, refusal(read(a.Denial).code, true))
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
	c, status := read(a.Denial).code, http.StatusInternalServerError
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
