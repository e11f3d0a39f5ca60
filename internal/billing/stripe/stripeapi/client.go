// Package stripeapi makes the few calls to Stripe that a gateway needs, in one
// pinned version of its API, and verifies its webhooks. Start from [New].
package stripeapi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

const (
	// Version is the API version whose objects this package reads.
	Version = "2026-08-26.dahlia"
	// DefaultURL is Stripe's own.
	DefaultURL = "https://api.stripe.com"
)

const (
	attemptTimeout = 10 * time.Second
	// maxReply has room for a page of 100 subscriptions with their invoices.
	maxReply = 32 << 20
	attempts = 3
	// firstRetry is the pause before the second attempt. The third waits twice as long.
	firstRetry = 100 * time.Millisecond
	// perSecond keeps a client within the 25 calls that Stripe allows in a sandbox, or on one endpoint.
	perSecond = 20
)

// transport serves all configurations, so a reload leaves no connections behind.
// It follows no redirects, which are the work of an [http.Client].
var transport = &http.Transport{
	Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true,
	DialContext: (&net.Dialer{Timeout: attemptTimeout}).DialContext, TLSHandshakeTimeout: attemptTimeout,
	MaxIdleConnsPerHost: 8, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 64 << 10,
}

// A Client is safe for concurrent use. Its errors quote neither the key nor a Checkout's id.
type Client struct {
	base, key string
	pace      *rate.Limiter
}

var (
	keyShape     = regexp.MustCompile(`^[sr]k_(test|live)_\w+$`)
	productShape = regexp.MustCompile(`^prod_[0-9A-Za-z]{14}$`)
)

// New returns a client of the API at base, which is "" for Stripe's own.
func New(base, key string) (*Client, error) {
	u, err := url.Parse(cmp.Or(base, DefaultURL))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("url: want a base such as " + DefaultURL)
	}
	if !keyShape.MatchString(key) {
		return nil, errors.New("api_key: want a restricted or secret key, which starts with rk_live_, rk_test_, sk_live_ or sk_test_")
	}
	c := &Client{base: strings.TrimRight(u.String(), "/"), key: key, pace: rate.NewLimiter(perSecond, perSecond)}
	if ip := net.ParseIP(u.Hostname()); ip.IsLoopback() { // a stand-in has no limit to respect
		c.pace.SetLimit(rate.Inf)
	}
	return c, nil
}

// IsKey reports whether text has the form of a secret or a restricted key.
func IsKey(text string) bool { return keyShape.MatchString(text) }

// IsProductID tells a product's id from a lookup key such as prod_monthly.
func IsProductID(text string) bool {
	return productShape.MatchString(text) && text != strings.ToLower(text)
}

// Account changes with the key and the URL, and reveals neither.
func (c *Client) Account() string {
	sum := sha256.Sum256([]byte(c.base + " " + c.key))
	return hex.EncodeToString(sum[:])
}

// Live reports whether the key is for real payments.
func (c *Client) Live() bool { return strings.HasPrefix(c.key[len("sk_"):], "live_") }

// An Error is a reply that is not a success.
type Error struct {
	Status  int
	Code    string `json:"code"`
	Message string `json:"message"`
	// Retry is set if the same call may succeed later.
	Retry bool
}

func (e *Error) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("Stripe answered %d %s", e.Status, http.StatusText(e.Status)))
	if e.Message == "" {
		return text
	}
	return text + ": " + e.Message
}

// IsMissing reports whether Stripe has said that the object does not exist.
func IsMissing(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Status == http.StatusNotFound && e.Code == "resource_missing"
}

// A call is one request to the API.
type call struct {
	method, path string
	form         url.Values
	// idempotencyKey is for a POST.
	idempotencyKey string
}

func get[T any](ctx context.Context, c *Client, path string, query url.Values) (*T, error) {
	return send[T](ctx, c, call{method: http.MethodGet, path: path, form: query})
}

// send tries again after a fault that may pass. It is for calls that do no harm twice.
func send[T any](ctx context.Context, c *Client, request call) (*T, error) {
	for attempt := 1; ; attempt++ {
		out, err := sendOnce[T](ctx, c, request)
		if refusal, ok := errors.AsType[*Error](err); err == nil || ok && !refusal.Retry || attempt == attempts {
			return out, err
		}
		if pause := firstRetry * time.Duration(attempt); !idle.Sleep(ctx, pause+rand.N(pause), nil) {
			return nil, err
		}
	}
}

func sendOnce[T any](ctx context.Context, c *Client, request call) (*T, error) {
	body, err := c.roundTrip(ctx, request)
	if err != nil {
		return nil, err
	}
	out := new(T)
	if json.Unmarshal(body, out) != nil {
		return nil, errors.New("the reply is not what Stripe's API sends; check the url")
	}
	return out, nil
}

func (c *Client) roundTrip(ctx context.Context, request call) ([]byte, error) {
	if c.pace.Wait(ctx) != nil {
		return nil, errors.New("too many calls to Stripe are waiting")
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	req, err := c.newRequest(ctx, request)
	if err != nil {
		return nil, errors.New("the call to Stripe cannot be made")
	}
	resp, err := transport.RoundTrip(req) // its errors, unlike a client's, leave out the URL
	if err != nil {
		return nil, fmt.Errorf("no answer from Stripe: %w", err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil {
		return nil, fmt.Errorf("no whole answer from Stripe: %w", err)
	}
	if resp.StatusCode != http.StatusOK {
		return nil, refusal(resp, body)
	}
	return body, nil
}

func (c *Client) newRequest(ctx context.Context, request call) (*http.Request, error) {
	address, form := c.base+request.path, request.form.Encode()
	var body io.Reader
	if request.method == http.MethodPost {
		body = strings.NewReader(form)
	} else if form != "" {
		address += "?" + form
	}
	req, err := http.NewRequestWithContext(ctx, request.method, address, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+c.key)
	req.Header.Set("Stripe-Version", Version)
	req.Header.Set("User-Agent", "Tollgate")
	if body != nil {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if request.idempotencyKey != "" {
		req.Header.Set("Idempotency-Key", request.idempotencyKey)
	}
	return req, nil
}

// credentials matches what Stripe's messages quote, and no log may have.
var credentials = regexp.MustCompile(`\b(cs|[srp]k)_[\w*]+`)

const maxMessage = 500

func refusal(resp *http.Response, body []byte) *Error {
	var reply struct{ Error Error }
	_ = json.Unmarshal(body, &reply) // a proxy's page has only its status
	e := &reply.Error
	e.Status = resp.StatusCode
	e.Message = credentials.ReplaceAllString(e.Message, "${1}_...")
	e.Message = strings.ToValidUTF8(e.Message[:min(len(e.Message), maxMessage)], "")
	e.Retry = e.Status == http.StatusConflict || e.Status == http.StatusTooManyRequests || e.Status >= 500
	if should := resp.Header.Get("Stripe-Should-Retry"); should != "" {
		e.Retry = should == "true"
	}
	return e
}

// A List is one page of objects.
type List[T any] struct {
	Data    []T  `json:"data"`
	HasMore bool `json:"has_more"`
}

// An Object is the part that all objects have.
type Object struct {
	ID string `json:"id"`
}

func (o Object) id() string { return o.ID }

type identified interface{ id() string }

// each yields all objects of a list, newest first. An error is the last that it yields.
func each[T identified](ctx context.Context, c *Client, path string, filter url.Values) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		query := url.Values{"limit": {"100"}}
		maps.Copy(query, filter)
		for {
			page, err := get[List[T]](ctx, c, path, query)
			if err == nil && page.Data == nil {
				err = errors.New("the reply is not a list; check the url")
			}
			if err != nil {
				yield(nil, err)
				return
			}
			for i := range page.Data {
				if !yield(&page.Data[i], nil) {
					return
				}
			}
			if !page.HasMore || len(page.Data) == 0 || page.Data[len(page.Data)-1].id() == query.Get("starting_after") {
				return
			}
			query.Set("starting_after", page.Data[len(page.Data)-1].id())
		}
	}
}

func all[T identified](ctx context.Context, c *Client, path string, filter url.Values) (objects []T, err error) {
	for object, err := range each[T](ctx, c, path, filter) {
		if err != nil {
			return nil, err
		}
		objects = append(objects, *object)
	}
	return objects, nil
}
