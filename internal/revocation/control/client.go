package control

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

// A State is what the control plane lets a gateway do. Its values are stored.
type State string

// The states.
const (
	Open     State = "open"
	Lockdown State = "lockdown" // only GET, HEAD and OPTIONS
	Killed   State = "killed"
)

const (
	missesForLockdown = 3
	maxResponse       = 64 << 20
	stateSetting      = "control state"
	// Origin marks the revocations that a control plane has sent.
	Origin = "control plane"
)

// ClientConfig says which control plane a gateway follows. It can be compared with ==.
type ClientConfig struct {
	URL, Token string
	// PublicKey is the zero value for a control plane that signs nothing.
	PublicKey [ed25519.PublicKeySize]byte
	Interval  time.Duration
}

// A Gateway is what a [Client] acts on.
type Gateway struct {
	Store   Store
	Revoked *revocation.Set
	// Changed is called for each change of state, with the failure that led to it, if any.
	Changed func(from, to State, cause error)
	// Missed is called for each heartbeat that fails.
	Missed func(error)
	// Transport defaults to [http.DefaultTransport].
	Transport http.RoundTripper
}

// A Client keeps one gateway in sync with its control plane.
type Client struct {
	ClientConfig
	gateway Gateway
	id      string
	session ed25519.PublicKey
	state   atomic.Pointer[State]
	synced  atomic.Bool
	cursor  int64
	misses  int

	mu     sync.Mutex
	status Status
}

// Status is for an operator.
type Status struct {
	URL        string    `json:"url"`
	State      State     `json:"state"`
	LastAnswer time.Time `json:"last_answer,omitzero"`
	LastError  string    `json:"last_error,omitempty"`
}

// NewClient returns a client in the state in which the last one stopped. It makes no call.
func NewClient(config ClientConfig, gateway Gateway) (*Client, error) {
	c := &Client{ClientConfig: config, gateway: gateway, id: uuid.NewString()}
	c.session, _, _ = ed25519.GenerateKey(nil) // the protocol wants one; receipts do not depend on it
	stored, stateErr := gateway.Store.Setting(stateSetting)
	cursor, cursorErr := gateway.Store.Setting(c.cursorSetting())
	c.cursor, _ = strconv.ParseInt(cursor, 10, 64) // 0 asks for everything
	c.synced.Store(cursor != "")
	state := State(stored)
	switch state {
	case Open, Lockdown:
	case "":
		state = Open
	default:
		state = Killed
	}
	c.state.Store(&state)
	return c, errors.Join(stateErr, cursorErr)
}

// TakeOver continues from the state of a client that has stopped since c was made.
func (c *Client) TakeOver(previous *Client) {
	c.state.Store(previous.state.Load())
	c.synced.Store(c.Synced() || previous.Synced())
}

// Synced reports whether the gateway has had an answer, in this run or an earlier one.
func (c *Client) Synced() bool { return c.synced.Load() }

func (c *Client) cursorSetting() string {
	return fmt.Sprintf("control cursor %x %s", c.PublicKey, c.URL)
}

// State takes no lock.
func (c *Client) State() State { return *c.state.Load() }

// Status returns how the latest heartbeats went.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := c.status
	status.URL, status.State = c.URL, c.State()
	return status
}

// Run sends heartbeats until ctx ends, and calls first after the first.
func (c *Client) Run(ctx context.Context, first func()) {
	tick := time.NewTicker(c.Interval)
	defer tick.Stop()
	for first = sync.OnceFunc(first); ctx.Err() == nil; {
		c.poll(ctx)
		first()
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}

func (c *Client) poll(ctx context.Context) {
	a, err := c.send(ctx)
	for ; err == nil; a, err = c.send(ctx) {
		c.apply(a)
		if !a.More || !*a.Healthy {
			break
		}
	}
	if ctx.Err() != nil {
		return
	}
	state := Open
	c.mu.Lock()
	switch {
	case err != nil:
		c.status.LastError = err.Error()
		c.misses++
		state = c.State()
		if state == Open && c.misses >= missesForLockdown {
			state = Lockdown
		}
	case !*a.Healthy:
		state = Killed
		fallthrough
	default:
		c.misses = 0
		c.status = Status{LastAnswer: time.Now()}
	}
	c.mu.Unlock()
	if err != nil {
		c.gateway.Missed(err)
	}
	previous := *c.state.Swap(&state)
	if err == nil {
		c.synced.Store(true)
	}
	if _, saveErr := c.gateway.Store.SwapSetting(stateSetting, string(state)); saveErr != nil { // the next poll tries again
		err = errors.Join(err, saveErr)
	}
	if previous != state {
		c.gateway.Changed(previous, state, err)
	}
}

func (c *Client) apply(a *response) {
	var entries []revocation.Entry
	for _, e := range a.Changes {
		if id, err := revocation.ParseID(e.ID); err == nil {
			entries = append(entries, revocation.Entry{ID: id, Revoked: e.Revoked, At: e.At, Origin: Origin})
		}
	}
	for _, hash := range a.RevokedTokenIDs {
		if id := hex.EncodeToString(hash[:]); !c.gateway.Revoked.Has(id) {
			entries = append(entries, c.gateway.Revoked.Next(id, true, Origin))
		}
	}
	_, err := c.gateway.Revoked.Merge(entries...)
	c.cursor = a.Cursor
	if err == nil { // or else a restart asks for these again
		_, _ = c.gateway.Store.SwapSetting(c.cursorSetting(), strconv.FormatInt(a.Cursor, 10))
	}
}

func (c *Client) send(ctx context.Context) (*response, error) {
	ctx, cancel := context.WithTimeout(ctx, min(max(c.Interval, time.Second), 10*time.Second))
	defer cancel()
	beat := heartbeat{SidecarID: c.id, SessionKeyPub: base64.StdEncoding.EncodeToString(c.session), Timestamp: time.Now().Unix(), Nonce: rand.Text(), Since: &c.cursor}
	body, _ := json.Marshal(beat) // plain types
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(c.URL, "/")+"/heartbeat", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	client := http.Client{Transport: c.gateway.Transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(io.LimitReader(resp.Body, maxResponse+1))
	switch {
	case resp.StatusCode == http.StatusUnauthorized:
		return nil, errors.New("the control plane refused the token")
	case resp.StatusCode/100 != 2:
		return nil, fmt.Errorf("the control plane answered HTTP %d", resp.StatusCode)
	case err != nil:
		return nil, err
	case len(body) > maxResponse:
		return nil, fmt.Errorf("the answer is larger than %d MiB", maxResponse>>20)
	}
	return c.parse(body, resp.Header.Get(signatureHeader), beat.Nonce)
}

func (c *Client) parse(body []byte, signature, nonce string) (*response, error) {
	signed := c.PublicKey != [ed25519.PublicKeySize]byte{}
	raw, _ := base64.StdEncoding.DecodeString(signature) // a bad one fails below
	var a response
	switch {
	case signed && !ed25519.Verify(c.PublicKey[:], signedText(body), raw):
		return nil, errors.New("the answer is not signed by the control plane; check public_key")
	case json.Unmarshal(body, &a) != nil || a.Healthy == nil:
		return nil, errors.New("the answer is not a heartbeat's")
	case signed && a.Nonce != nonce:
		return nil, errors.New("the answer is an old one, repeated")
	case signed && (a.Since == nil || *a.Since != c.cursor):
		return nil, errors.New("the heartbeat was altered on its way, so the answer may lack revocations")
	case a.More && a.Cursor == c.cursor:
		return nil, errors.New("the answer promises more, but does not move on")
	}
	return &a, nil
}
