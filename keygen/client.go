// Package keygen is a client for Keygen.sh that trusts nothing unsigned. Start
// from [NewClient] and [Client.Validate].
//
// A call has three outcomes: an approval, a refusal, and no answer. The first
// two come with the [Signed] response, which can be stored and read again
// later with the same checks. The third is an [*Error].
package keygen

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// DefaultURL is the hosted service.
const DefaultURL = "https://api.keygen.sh"

const (
	apiVersion = "1.8"
	mediaType  = "application/vnd.api+json"
	userAgent  = "Tollgate/1 (license gateway)"

	maxBody  = 1 << 20
	maxAge   = 5 * time.Minute
	maxAhead = time.Minute
)

// Config describes one Keygen account.
type Config struct {
	// URL is the server's base. Default: [DefaultURL].
	URL string
	// Account is the account's UUID or slug.
	Account string
	// PublicKeys are the account's keys. A response signed by any of them counts.
	PublicKeys []verify.PublicKey
	// Algorithm is what answers must be signed with. Default: the first of
	// Ed25519, ECDSA and RSA that one of PublicKeys is for.
	Algorithm verify.Algorithm
	// CustomDomain leaves the account out of paths, for a host that stands for it.
	CustomDomain bool
	// Environment is the code or id of the environment to look in, or "".
	Environment string
	// Token is sent only where Keygen requires one, never with a validation.
	Token string
	// Transport defaults to [http.DefaultTransport].
	Transport http.RoundTripper
}

// A Client talks to one account and is safe for concurrent use. A call lasts
// as long as its context allows, and at most 30 seconds.
type Client struct {
	config Config
	origin string // scheme, host and port
	host   string // as Keygen signs it
	prefix string // of every target
	http   *http.Client
}

// identifier matches the ids and slugs that may go into a URL.
var identifier = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,254}$`)

// NewClient checks config. It makes no call.
func NewClient(config Config) (*Client, error) {
	base, err := url.Parse(cmp.Or(config.URL, DefaultURL))
	if err != nil || base.Scheme != "https" && base.Scheme != "http" || base.Hostname() == "" ||
		base.User != nil || base.RawQuery != "" || base.Fragment != "" {
		return nil, errors.New("url: want a base such as " + DefaultURL + ", with no credentials or query")
	}
	if !identifier.MatchString(config.Account) {
		return nil, errors.New("account: want the account's UUID or slug")
	}
	if config.Algorithm, err = config.algorithm(); err != nil {
		return nil, err
	}
	if config.Environment != "" && !identifier.MatchString(config.Environment) {
		return nil, errors.New("environment: want its code or id")
	}
	if strings.ContainsFunc(config.Token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("token: it holds white space or a character that no token has; copy it again")
	}
	prefix := strings.TrimSuffix(strings.TrimRight(base.EscapedPath(), "/"), "/v1") + "/v1"
	if !config.CustomDomain {
		prefix += "/accounts/" + config.Account
	}
	return &Client{
		config: config,
		origin: base.Scheme + "://" + strings.ToLower(base.Host),
		host:   strings.ToLower(base.Hostname()),
		prefix: prefix,
		http: &http.Client{
			Transport:     config.Transport,
			Timeout:       30 * time.Second,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}, nil
}

func (c Config) algorithm() (verify.Algorithm, error) {
	choices := []verify.Algorithm{verify.Ed25519, verify.ECDSAP256, verify.RSA}
	if c.Algorithm != "" {
		choices = []verify.Algorithm{c.Algorithm}
	}
	for _, alg := range choices {
		if slices.ContainsFunc(c.PublicKeys, func(k verify.PublicKey) bool { return k.Supports(alg) }) {
			return alg, nil
		}
	}
	return "", fmt.Errorf("public_key: want the account's key for %s", choices[0])
}

// Algorithm returns what answers must be signed with.
func (c *Client) Algorithm() verify.Algorithm { return c.config.Algorithm }

// AccountURL returns the URL under which the account's routes lie.
func (c *Client) AccountURL() string { return c.origin + c.prefix }

// Signed is a response as Keygen signed it. Its body holds the license key.
type Signed struct {
	Date      string `json:"date"`
	Signature string `json:"signature"`
	Body      []byte `json:"body"`
}

// call returns a 200 response that is signed and recent.
func (c *Client) call(ctx context.Context, method, target, token string, body []byte) (Signed, time.Time, error) {
	resp, raw, err := c.send(ctx, method, target, token, body) //nolint:bodyclose // send reads and closes it
	if err != nil {
		return Signed{}, time.Time{}, &Error{cause: fmt.Errorf("%w: %w", ErrTransport, err)}
	}
	signed := Signed{
		Date:      cmp.Or(resp.Header.Get("Keygen-Date"), resp.Header.Get("Date")),
		Signature: resp.Header.Get("Keygen-Signature"),
		Body:      raw,
	}
	date, err := c.authenticate(method, target, signed)
	digest := cmp.Or(resp.Header.Get("Keygen-Digest"), resp.Header.Get("Digest"))
	switch age := time.Since(date); {
	case resp.StatusCode != http.StatusOK:
		return Signed{}, time.Time{}, statusError(resp, raw, err == nil)
	case len(raw) > maxBody:
		err = fmt.Errorf("the answer is larger than %d bytes", maxBody)
	case digest != "" && digest != (verify.KeygenMessage{Body: raw}).Digest():
		err = ErrDigest
	case err != nil:
	case age > maxAge:
		err = fmt.Errorf("%w (%s): a replay, or this machine's clock is fast", ErrTooOld, age.Round(time.Second))
	case age < -maxAhead:
		err = fmt.Errorf("%w (by %s): this machine's clock may be slow", ErrFromFuture, -age.Round(time.Second))
	}
	if err != nil {
		return Signed{}, time.Time{}, untrusted(err)
	}
	return signed, date, nil
}

// read is [Client.call] for a license, or a part of one, that takes the token to see.
func (c *Client) read(ctx context.Context, target string) (Signed, time.Time, error) {
	signed, date, err := c.call(ctx, http.MethodGet, target, c.config.Token, nil)
	// Keygen signs a 404 only once it has found the account.
	if e, ok := errors.AsType[*Error](err); ok && e.signed && (e.Status == http.StatusForbidden || e.Status == http.StatusNotFound) {
		e.cause = fmt.Errorf("%s: %w", e.heading(), ErrNotReadable)
	}
	return signed, date, err
}

func (c *Client) send(ctx context.Context, method, target, token string, body []byte) (*http.Response, []byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.origin+target, bytes.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Accept", mediaType)
	req.Header.Set("Keygen-Version", apiVersion)
	req.Header.Set("User-Agent", userAgent)
	if c.config.Algorithm != verify.Ed25519 {
		req.Header.Set("Keygen-Accept-Signature", `algorithm="`+string(c.config.Algorithm)+`"`)
	}
	if c.config.Environment != "" {
		req.Header.Set("Keygen-Environment", c.config.Environment)
	}
	if body != nil {
		req.Header.Set("Content-Type", mediaType)
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	raw, err := io.ReadAll(io.LimitReader(resp.Body, maxBody+1))
	return resp, raw, err
}

func (c *Client) authenticate(method, target string, s Signed) (time.Time, error) {
	if s.Signature == "" {
		return time.Time{}, ErrUnsigned
	}
	date, err := verify.KeygenMessage{
		Method: method, Host: c.host, Target: target, Date: s.Date, Signature: s.Signature, Body: s.Body,
	}.Verify(c.config.Algorithm, c.config.PublicKeys...)
	if err != nil {
		// Not wrapped: a bad signature on an answer is no verdict on the license.
		return time.Time{}, ErrBadSignature
	}
	return date, nil
}

// Causes of an [Error].
var (
	ErrTransport    = errors.New("no answer came")
	ErrUnsigned     = errors.New("the answer is not signed")
	ErrBadSignature = errors.New("the answer's signature does not verify; check public_key, and that no proxy rewrites the host or path")
	ErrDigest       = errors.New("the answer does not match its digest")
	ErrTooOld       = errors.New("the answer is old")
	ErrFromFuture   = errors.New("the answer is dated ahead")
	// ErrNotReadable is Keygen's signed refusal to show one license to the token.
	ErrNotReadable = errors.New("the token may not read this license: it is another product's token or lacks a permission, or the license is deleted")
)

// An Error is a call that gave no trustworthy answer. It matches
// [verify.ErrUnavailable] and never holds a key.
type Error struct {
	// Status is the HTTP status, or 0 if no whole response came.
	Status int
	// Code is Keygen's code for the error, if it signed one.
	Code string
	// RetryAfter is how long the whole account should be left alone, or 0.
	RetryAfter time.Duration
	cause      error
	signed     bool
}

func (e *Error) Error() string { return "keygen: " + e.cause.Error() }

func (e *Error) heading() string {
	return strings.TrimSpace("HTTP " + strconv.Itoa(e.Status) + " " + e.Code)
}

// Unwrap returns the cause and [verify.ErrUnavailable].
func (e *Error) Unwrap() []error { return []error{verify.ErrUnavailable, e.cause} }

func untrusted(cause error) error { return &Error{Status: http.StatusOK, cause: cause} }

var statusHints = map[int]string{
	http.StatusUnauthorized:    "the token was refused",
	http.StatusPaymentRequired: "the account's daily quota is spent",
	http.StatusForbidden:       "the token lacks a permission, or the account or this address is blocked",
	http.StatusNotFound:        "check account and url",
	http.StatusTooManyRequests: "rate limited; lower max_calls",
}

// codeShape keeps anything but a plain code out of logs and messages.
var codeShape = regexp.MustCompile(`^[A-Z][A-Z_]{0,63}$`)

func statusError(resp *http.Response, body []byte, signed bool) error {
	e := &Error{Status: resp.StatusCode, RetryAfter: retryAfter(resp), signed: signed}
	var doc struct{ Errors []struct{ Code string } }
	if signed && json.Unmarshal(body, &doc) == nil && len(doc.Errors) > 0 && codeShape.MatchString(doc.Errors[0].Code) {
		e.Code = doc.Errors[0].Code
	}
	text := e.heading()
	if hint := statusHints[e.Status]; hint != "" {
		text += ": " + hint
	}
	e.cause = errors.New(text)
	return e
}

func retryAfter(resp *http.Response) time.Duration {
	const longest = time.Hour // the header is not signed
	value := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return min(time.Duration(max(seconds, 1))*time.Second, longest)
	}
	if at, err := http.ParseTime(value); err == nil {
		return min(max(time.Until(at), time.Second), longest)
	}
	switch {
	case resp.StatusCode == http.StatusPaymentRequired, resp.Header.Get("X-RateLimit-Window") == "blacklist":
		return time.Minute
	case resp.StatusCode == http.StatusTooManyRequests:
		return 5 * time.Second
	}
	return 0
}
