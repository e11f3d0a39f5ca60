package keyring

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
	"github.com/tollgate-gateway/tollgate/internal/vault/scrub"
)

var (
	// ErrNotSent marks an error after which the provider cannot have received
	// the request.
	ErrNotSent = errors.New("the request was not sent")
	// ErrKeyRefused stands in for the provider's refusal of the key.
	ErrKeyRefused = errors.New("the provider refused the key")
	// ErrOutOfFunds stands in for the provider's word that the key's account cannot pay.
	ErrOutOfFunds = errors.New("the key's account is out of funds")
	// ErrNotCovered stands in for any other 402, which some servers give for one large call alone.
	ErrNotCovered = errors.New("the key's account does not cover the call")
	// ErrUnreadable marks a successful response that cannot be decoded, and was probably billed.
	ErrUnreadable = errors.New("the answer cannot be read")
	// ErrRedirect stands in for a 3xx response.
	ErrRedirect = errors.New("the provider answered with a redirect, which is never followed")
)

const (
	defaultCooldown = 10 * time.Second // when the provider names no time
	maxCooldown     = 15 * time.Minute
	maxErrorPeek    = 64 << 10
	maxErrorText    = 512
)

// Do sends a license's call with the key and notes what the response says about the key.
// Headers, body and errors are scrubbed, and the body is decompressed. The
// caller closes the body.
func (r *Ring) Do(ctx context.Context, id, license string, call *llm.Call) (*http.Response, error) {
	k, err := r.findActive(id)
	if err != nil {
		return nil, notSent(err)
	}
	resp, err := r.send(ctx, k, license, call)
	// The refusal may be only for this route, which the customer chose, so only a probe makes the key invalid.
	if errors.Is(err, ErrKeyRefused) {
		r.demote(k, http.StatusUnauthorized)
		if info := r.probe(ctx, k); info.Error == "" {
			r.update(k, nil, k.promote)
		}
	}
	return resp, err
}

func notSent(err error) error { return fmt.Errorf("%w: %w", ErrNotSent, err) }

func (r *Ring) send(ctx context.Context, k *key, license string, call *llm.Call) (*http.Response, error) {
	switch {
	case call.Provider != k.info.Provider:
		return nil, notSent(errors.New("the key belongs to another provider"))
	case !strings.HasPrefix(call.Target, "/"): // It would run on into the host name.
		return nil, notSent(errors.New("the target is not a path"))
	case ctx.Err() != nil:
		return nil, notSent(ctx.Err())
	}
	var connecting, connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { connecting.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})
	req, err := http.NewRequestWithContext(ctx, call.Method, k.info.BaseURL+call.Target, bytes.NewReader(call.Body))
	if err != nil {
		return nil, notSent(r.scrubError(err))
	}
	if call.Header != nil {
		req.Header = call.Header.Clone()
	}
	req.Header.Set("Accept-Encoding", "identity")
	release, err := r.authorize(k, req.Header)
	if err != nil {
		return nil, notSent(err)
	}

	raw, err := r.config.Transport.RoundTrip(req) // Unlike a Client, it follows no redirect.
	if err != nil {
		defer release()
		if connecting.Load() && !connected.Load() {
			return nil, notSent(r.scrubError(err))
		}
		return nil, r.scrubError(err)
	}
	plain, err := scrub.Decompress(raw.Header, raw.Body)
	if err != nil {
		raw.Body.Close()
		release()
		if raw.StatusCode/100 == 2 {
			err = fmt.Errorf("%w: %w", ErrUnreadable, err)
		}
		return nil, err
	}
	raw.Header.Del("Content-Encoding")
	raw.Header.Del("Content-Length")
	r.scrubber.Header(raw.Header)
	// A new Response drops the request, the reason phrase and trailers.
	resp := &http.Response{
		Status:        fmt.Sprintf("%d %s", raw.StatusCode, http.StatusText(raw.StatusCode)),
		StatusCode:    raw.StatusCode,
		Header:        raw.Header,
		ContentLength: -1,
		Body:          &scrubbedBody{ring: r, clean: r.scrubber.Reader(plain), raw: raw.Body, release: release},
	}
	if err := r.checkResponse(k, license, call, resp); err != nil {
		resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// authorize puts the key in h. The scrubber knows the key until release.
func (r *Ring) authorize(k *key, h http.Header) (release func(), err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if k.info.State == Revoked {
		return nil, ErrRevoked
	}
	// The transport may read the header after RoundTrip returns, so it gets a
	// copy that cannot be wiped.
	err = r.sealer.open(k.sealed, k.aad, func(secret []byte) { k.info.Provider.SetKey(h, string(secret)) })
	if err != nil {
		return nil, err
	}
	k.calls++
	return sync.OnceFunc(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		k.calls--
		r.releaseIfIdle(k)
	}), nil
}

// checkResponse updates the key's state from a response, and returns an error if the
// response must not be passed on.
func (r *Ring) checkResponse(k *key, license string, call *llm.Call, resp *http.Response) error {
	p, status := k.info.Provider, resp.StatusCode
	var start []byte
	switch status / 100 {
	case 1:
		return fmt.Errorf("the provider answered with status %d", status)
	case 3:
		return fmt.Errorf("%w (status %d): check the base URL", ErrRedirect, status)
	case 4:
		// A failed read fails again for whoever reads the rest.
		start, _ = io.ReadAll(io.LimitReader(resp.Body, maxErrorPeek))
		resp.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(start), resp.Body), resp.Body}
	}
	limits := p.RateLimits(resp.Header)
	switch {
	case status/100 == 4 && p.RefusesKey(status, start):
		refusal := fmt.Errorf("%w (status %d)", ErrKeyRefused, status)
		r.emit(k, audit.AuthFailure, refusal.Error())
		return refusal
	case status/100 == 4 && p.OutOfFunds(status, start):
		r.SetOutOfFunds(k.info.ID)
		return ErrOutOfFunds
	case status == http.StatusPaymentRequired:
		r.demote(k, status)
		return ErrNotCovered
	case status == http.StatusTooManyRequests && !bytes.Contains(start, []byte("Request too large")): // which says nothing of the key
		wait := cmp.Or(min(p.RetryAfter(resp.Header, start), maxCooldown), defaultCooldown)
		r.update(k, limits, func() { k.coolDown(license, call, wait) })
		r.emit(k, audit.RateLimited, "the provider answered 429; cooling down for "+wait.String())
	default:
		r.update(k, limits, func() {
			if status/100 != 2 || call.Free {
				return
			}
			k.fundsRetryAt = time.Time{}
			k.promote()
			if k.info.State == Registered {
				k.info.State, k.info.Error = Valid, ""
			}
		})
	}
	return nil
}

// update stores k's rate limits and runs change under the lock, unless k is revoked.
func (r *Ring) update(k *key, limits map[string]string, change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if k.info.State == Revoked {
		return
	}
	if len(limits) > 0 {
		k.info.RateLimits = limits
	}
	change()
}

// scrubbedBody is a scrubbed response body.
type scrubbedBody struct {
	ring    *Ring
	clean   io.Reader
	raw     io.Closer
	release func()
	closed  atomic.Bool
}

func (a *scrubbedBody) Read(p []byte) (int, error) {
	n, err := a.clean.Read(p)
	if a.closed.Load() { // The scrubber may have forgotten a revoked key by now.
		clear(p[:n])
		return 0, http.ErrBodyReadAfterClose
	}
	if err != nil && err != io.EOF { //nolint:errorlint // An error that wraps EOF has text to scrub.
		err = a.ring.scrubError(err)
	}
	return n, err
}

func (a *scrubbedBody) Close() error {
	a.closed.Store(true)
	defer a.release()
	if err := a.raw.Close(); err != nil {
		return a.ring.scrubError(err)
	}
	return nil
}

// scrubbedError has an error's scrubbed text. It wraps only a sentinel, since
// the original can quote what the provider sent.
type scrubbedError struct {
	text string
	kind error
}

func (e *scrubbedError) Error() string { return e.text }
func (e *scrubbedError) Unwrap() error { return e.kind }

// scrubError reports every kind of time-out as context.DeadlineExceeded.
func (r *Ring) scrubError(err error) error {
	clean := &scrubbedError{text: r.scrubber.String(err.Error())}
	if len(clean.text) > maxErrorText {
		clean.text = strings.ToValidUTF8(clean.text[:maxErrorText], "") + "..."
	}
	switch timeout, ok := errors.AsType[net.Error](err); {
	case errors.Is(err, context.Canceled):
		clean.kind = context.Canceled
	case ok && timeout.Timeout():
		clean.kind = context.DeadlineExceeded
	case errors.Is(err, io.ErrUnexpectedEOF):
		clean.kind = io.ErrUnexpectedEOF
	}
	return clean
}
