package notify

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/tollgate-gateway/tollgate/cache"
)

const (
	// maxReply bounds what is read of a reply's headers, and of its body.
	maxReply = 64 << 10
	// slowDown is the least pause after a reply that means overload.
	slowDown = 5 * time.Second
	// shortID is how much of an endpoint's id its name shows.
	shortID = 8
)

// transport serves all configurations, so a reload leaves no connections behind.
// It follows no redirects, which are the work of an [http.Client].
var transport = &http.Transport{
	Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, DisableCompression: true,
	DialContext: (&net.Dialer{Timeout: attemptTimeout}).DialContext, TLSHandshakeTimeout: attemptTimeout,
	MaxIdleConnsPerHost: lanes, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: maxReply,
}

// A Webhook is a [Sender] of Standard Webhooks.
type Webhook struct {
	url    string
	user   *url.Userinfo
	signer *standardwebhooks.Webhook
}

// NewWebhook returns the endpoint at address. Its ID leaves out the secret and the
// URL's user and password, so waiting messages outlast a change to those. No error quotes an argument.
func NewWebhook(address, secret string) (Endpoint, error) {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Contains(address, "#") {
		return Endpoint{}, errors.New("want a URL such as https://example.com/hooks/tollgate, with no # in it")
	}
	encoded, prefixed := strings.CutPrefix(secret, "whsec_")
	key, err := base64.StdEncoding.DecodeString(encoded)
	if !prefixed || err != nil || len(key) < 24 || len(key) > 64 {
		return Endpoint{}, errors.New("the secret must be whsec_ and the base64 of 24 to 64 random bytes; make one with: echo whsec_$(openssl rand -base64 32)")
	}
	w := &Webhook{user: u.User}
	if w.signer, err = standardwebhooks.NewWebhookRaw(key); err != nil {
		return Endpoint{}, err
	}
	u.User = nil
	w.url = u.String()
	sum := cache.Sum("webhook " + w.url)
	id := hex.EncodeToString(sum[:8])
	return Endpoint{ID: id, Name: u.Scheme + "://" + u.Host + " #" + id[:shortID], Sender: w}, nil
}

// Send implements [Sender].
func (w *Webhook) Send(ctx context.Context, m Message) error {
	req, err := w.request(ctx, m, time.Now())
	if err != nil {
		return errors.New("the request cannot be made")
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return transportFailure(ctx, err)
	}
	defer resp.Body.Close()
	discard(resp.Body)
	return statusFailure(resp, time.Now())
}

// discard reads a body only so that its connection can be used again, and spends at most a second on that.
func discard(body io.ReadCloser) {
	timer := time.AfterFunc(time.Second, func() { _ = body.Close() })
	defer timer.Stop()
	_, _ = io.CopyN(io.Discard, body, maxReply)
}

func (w *Webhook) request(ctx context.Context, m Message, now time.Time) (*http.Request, error) {
	body := toJSON(m.Payload)
	signature, err := w.signer.Sign(m.ID, now, body)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "Tollgate")
	req.Header.Set(standardwebhooks.HeaderWebhookID, m.ID)
	req.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standardwebhooks.HeaderWebhookSignature, signature)
	req.Header["Idempotency-Key"] = nil // not sent; it lets the transport replace an idle connection that has been closed
	if w.user != nil {
		password, _ := w.user.Password()
		req.SetBasicAuth(w.user.Username(), password)
	}
	return req, nil
}

// transportFailure passes on only those errors that cannot quote the URL or the reply.
func transportFailure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("no answer within %v", attemptTimeout)
	}
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		return cause
	}
	if cause, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return cause
	}
	if cause, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return cause
	}
	return errors.New("the connection ended with no valid HTTP reply")
}

func statusFailure(resp *http.Response, now time.Time) error {
	status := resp.StatusCode
	if status/100 == 2 {
		return nil
	}
	f := &Failure{Reason: strings.TrimSpace(fmt.Sprintf("the endpoint answered %d %s", status, http.StatusText(status)))}
	f.Wait = retryAfter(resp.Header.Get("Retry-After"), now)
	switch status {
	case http.StatusGone:
		f.Gone = true
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusGatewayTimeout:
		f.Wait = max(f.Wait, slowDown)
	case http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity,
		http.StatusInternalServerError: // as from a handler that fails on one kind of event
		f.Rejected = true
	}
	if status/100 == 3 {
		f.Reason += "; redirects are not followed, so give the final URL"
	}
	return f
}

// retryAfter reads seconds or a date, and returns 0 for anything else.
func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 64); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(min(seconds, uint64(maxWait/time.Second))) * time.Second
	}
	if at, err := http.ParseTime(header); err == nil {
		return max(at.Sub(now), 0)
	}
	return 0
}
