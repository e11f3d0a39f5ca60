//go:build soak && unix

package integration

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

// A soakCall is one request, as its client and the upstream each saw it.
type soakCall struct {
	number  int
	license *soakLicense
	key     string
	node    *soakNode
	action  *soakAction
	stay    time.Duration

	// The client's side. With no answer, status is 0 and answered is when it gave up.
	sent, answered, ended time.Duration
	status                int
	code, message         string
	// hungUp is set if the client ended the request, and failure if the connection did.
	hungUp  bool
	failure error

	// The upstream's side.
	arrived chan struct{}
	visits  int
	visit   soakSpan
	sawID   string
	sawKey  bool
}

func (c *soakCall) String() string {
	return fmt.Sprintf("%s on %s, %s: sent %.3fs, answered %.3fs, ended %.3fs; got %d %s %q, hung up %t, failure %v; at the upstream %d times, %v",
		c.action.path, c.node.name, c.license, c.sent.Seconds(), c.answered.Seconds(), c.ended.Seconds(),
		c.status, c.code, c.message, c.hungUp, c.failure, c.visits, c.visit)
}

// decided holds the moment at which the gateway admitted or denied c.
func (c *soakCall) decided() soakSpan {
	if c.visits > 0 {
		return soakSpan{c.sent, c.visit.from}
	}
	return soakSpan{c.sent, c.answered}
}

// whole is from the sending until both sides have let go.
func (c *soakCall) whole() soakSpan { return soakSpan{c.sent, max(c.ended, c.visit.to)} }

// mayBeAdmitted is false if c is known to have passed no limit.
func (c *soakCall) mayBeAdmitted() bool { return c.visits > 0 || c.status == 0 }

// served returns the units of work that the upstream did and the customer owes.
func (c *soakCall) served() int64 {
	if c.visits == 0 || c.action.status >= http.StatusInternalServerError {
		return 0
	}
	return c.action.cost
}

const soakCallHeader = "X-Soak-Call"

// soakUpgrades has no used connections, on which Go would repeat a GET that failed.
var soakUpgrades = &http.Transport{DisableKeepAlives: true}

// send makes the request once, and fills in the client's side.
func (s *soak) send(c *soakCall) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var hungUp atomic.Bool
	hangUp := func() { hungUp.Store(true); cancel() }

	// A POST is never repeated, by the client or by the proxy.
	method, transport := http.MethodPost, c.node.client.Transport
	headers := []string{fmt.Sprint(soakCallHeader, ": ", c.number), "X-License-Id: chosen-by-the-client"}
	if c.action == soakSocket {
		method, transport = http.MethodGet, soakUpgrades
		headers = append(headers, "Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==")
	}
	req := c.node.request(method, c.action.path, c.key, nil, headers...).WithContext(ctx)
	switch {
	case c.action.hasty:
		time.AfterFunc(c.stay, hangUp)
	case c.action == soakHangUp:
		go func() {
			select {
			case <-c.arrived:
				time.AfterFunc(c.stay, hangUp)
			case <-ctx.Done():
			}
		}()
	}

	c.sent = s.now()
	resp, err := transport.RoundTrip(req)
	c.answered = s.now()
	if err == nil {
		defer resp.Body.Close()
		if c.status = resp.StatusCode; c.status >= http.StatusBadRequest {
			denial := c.node.read("", resp, nil).Error
			c.code, c.message = denial.Code, denial.Message
		} else {
			if c.action.stream {
				defer time.AfterFunc(c.stay, func() { hangUp(); resp.Body.Close() }).Stop()
			}
			if _, err = io.Copy(io.Discard, resp.Body); err == nil && c.action.stream {
				err = io.EOF // the upstream ends none
			}
		}
	}
	if c.ended, c.hungUp = s.now(), err != nil && hungUp.Load(); !c.hungUp {
		c.failure = err
	}
}

// witness fills in the upstream's side of a call, and answers it.
func (s *soak) witness(w http.ResponseWriter, r *http.Request, behind http.Handler) {
	s.mu.Lock()
	c := s.calls[must(strconv.Atoi(r.Header.Get(soakCallHeader)))]
	if c.visits++; c.visits == 1 {
		close(c.arrived)
	}
	c.visit.from, c.sawID, c.sawKey = s.now(), r.Header.Get("X-License-Id"), r.Header.Get("Authorization") != ""
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		c.visit.to = s.now()
	}()
	switch c.action {
	case soakDropped:
		panic(http.ErrAbortHandler)
	case soakSlow:
		time.Sleep(soakSlowness)
	}
	behind.ServeHTTP(w, r)
}
