package keysat

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	maxAnswer = 1 << 20
	// ratePause lets Keysat's bucket, which gains a call a second, refill a little.
	ratePause = 5 * time.Second
)

// A Server is the [online.Issuer] for one Keysat server. Keys reach it through
// an [OnlineSource], which has verified them and put them in canonical form.
type Server struct {
	base       string
	publicKeys []verify.PublicKey
	http       *http.Client
}

// NewServer checks the server's base URL. It makes no call.
func NewServer(base string, publicKeys []verify.PublicKey) (*Server, error) {
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" ||
		u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("want a base such as https://licensing.example.com, with no credentials or query")
	}
	if u.Scheme == "http" && !loopback(u.Hostname()) {
		return nil, errors.New("use https, since Keysat does not sign its answers; http is only for localhost and loopback addresses")
	}
	root := strings.TrimRight(u.EscapedPath(), "/")
	root = strings.TrimSuffix(strings.TrimSuffix(root, "/v1/validate"), "/v1")
	return &Server{
		base:       u.Scheme + "://" + strings.ToLower(u.Host) + root,
		publicKeys: publicKeys,
		http:       &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
	}, nil
}

func loopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || host == "localhost"
}

// Name implements [online.Issuer].
func (s *Server) Name() string { return s.base }

// Scope implements [online.Issuer]. Products and trials are left out, because
// each [OnlineSource] checks those for itself.
func (s *Server) Scope() string { return issuer.Scope("keysat", s.base) }

// Fit implements [online.Issuer].
func (*Server) Fit(key string) issuer.Fit { return fit(key) }

// UsesFingerprint implements [online.Issuer]: a verdict holds for one machine only.
func (*Server) UsesFingerprint() bool { return true }

// Ask implements [online.Issuer]. It makes one call.
func (s *Server) Ask(call online.Caller, q online.Question) (answer *online.Answer, err error) {
	signed, err := verify.VerifyLIC1(q.Key, s.publicKeys...)
	if err != nil {
		return nil, err
	}
	err = call(func(ctx context.Context) (callcap.Outcome, error) {
		// Dated before the call, an answer cannot override an event that came during it.
		e := evidence{Format: evidenceFormat, At: time.Now().UTC()}
		outcome, err := s.validate(ctx, q, &e.Verdict)
		if err != nil {
			return outcome, err
		}
		if answer, err = e.answer(signed); err != nil {
			return outcome, err
		}
		// Only seats bound the fingerprints that one key can bring. Without that
		// bound, each new one is paid for from the cap's share for unknown keys.
		outcome.Genuine = answer.License != nil && (q.Fingerprint == "" || e.Verdict.MaxMachines > 0)
		answer.Record, err = json.Marshal(e)
		return outcome, err
	})
	return answer, err
}

// Open implements [online.Issuer].
func (s *Server) Open(key string, record []byte) (*online.Answer, error) {
	signed, err := verify.VerifyLIC1(key, s.publicKeys...)
	if err != nil {
		return nil, err
	}
	var e evidence
	switch err := json.Unmarshal(record, &e); {
	case e.Format > evidenceFormat:
		return nil, fmt.Errorf("the Keysat answer has format %d, and this release reads %d", e.Format, evidenceFormat)
	case err != nil || e.Format != evidenceFormat || e.At.IsZero():
		return nil, errors.New("the stored Keysat answer is damaged")
	}
	answer, err := e.answer(signed)
	if err != nil {
		return nil, err
	}
	answer.Record = record
	return answer, nil
}

// validate reads the server's reply into v. Its errors quote nothing of the
// reply, which may echo the key.
func (s *Server) validate(ctx context.Context, q online.Question, v *verdict) (callcap.Outcome, error) {
	body, _ := json.Marshal(struct { // strings always encode
		Key         string `json:"key"`
		Fingerprint string `json:"fingerprint,omitempty"`
	}{q.Key, q.Fingerprint})
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.base+"/v1/validate", bytes.NewReader(body))
	if err != nil {
		return callcap.Outcome{}, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "Tollgate/1 (license gateway)")
	resp, err := s.http.Do(req)
	if err != nil {
		return callcap.Outcome{Unreachable: true}, err
	}
	defer resp.Body.Close()
	raw, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer+1))
	switch status := resp.StatusCode; {
	case err != nil:
		return callcap.Outcome{Unreachable: true}, fmt.Errorf("the answer broke off: %w", err)
	case status == http.StatusTooManyRequests:
		return callcap.Outcome{RetryAfter: ratePause}, errors.New("status 429, from a proxy in front of Keysat; lower max_calls")
	case status/100 == 3:
		return callcap.Outcome{}, fmt.Errorf("status %d: redirects are not followed; set url to the server's final address", status)
	case status != http.StatusOK:
		return callcap.Outcome{}, fmt.Errorf("status %d from /v1/validate", status)
	case len(raw) > maxAnswer:
		return callcap.Outcome{}, fmt.Errorf("the answer is larger than %d bytes", maxAnswer)
	case json.Unmarshal(raw, v) != nil:
		return callcap.Outcome{}, errNoVerdict
	case v.Reason == "rate_limited":
		return callcap.Outcome{RetryAfter: ratePause}, errors.New("the server answered rate_limited; lower max_calls or raise ttl")
	}
	return callcap.Outcome{}, nil
}
