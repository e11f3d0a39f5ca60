package caddymodule

import (
	"cmp"
	"errors"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// Lookups says how often an issuer is asked, and what happens when it does not answer.
type Lookups struct {
	// How long an approval is fresh. Default: 5m.
	TTL caddy.Duration `json:"ttl,omitempty"`

	// How much longer an approval serves while the issuer gives no answer. A
	// suspension can go unnoticed for this long. Default: 24h.
	OfflineGrace *caddy.Duration `json:"offline_grace,omitempty"`

	// How long a refusal is cached before the issuer is asked again. Default: 30s,
	// or the TTL if that is shorter.
	DenialTTL caddy.Duration `json:"denial_ttl,omitempty"`

	// Bound on each call. Default: 3s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// Caps on the calls to the account; all of them hold. Default: 60 in 30s.
	MaxCalls []CallLimit `json:"max_calls,omitempty"`
}

// A CallLimit allows a number of calls in any span of the given length.
type CallLimit struct {
	Calls int            `json:"calls"`
	Per   caddy.Duration `json:"per"`
}

func (l *Lookups) lookupOptions() []syntax.Option {
	return []syntax.Option{
		syntax.Span("ttl", &l.TTL),
		syntax.Args("offline_grace <duration>", 1, 1, func(args []string) (err error) {
			l.OfflineGrace = new(caddy.Duration)
			if d, err := caddy.ParseDuration(args[0]); err == nil && d == 0 {
				return nil
			}
			*l.OfflineGrace, err = syntax.ParseSpan(args[0])
			return err
		}),
		syntax.Span("denial_ttl", &l.DenialTTL),
		syntax.Span("timeout", &l.Timeout),
		syntax.Args("max_calls <n> <duration>", 2, 2, func(args []string) error {
			calls, countErr := syntax.ParseCount(args[0])
			per, spanErr := syntax.ParseSpan(args[1])
			limit := CallLimit{int(calls), per}
			l.MaxCalls = append(l.MaxCalls, limit)
			return cmp.Or(countErr, spanErr, limit.check())
		}).Repeated(),
	}
}

func (c CallLimit) check() error {
	if c.Calls < 4 || c.Calls > 1_000_000 || c.Per <= 0 {
		return errors.New("want from 4 to 1000000 calls, in a duration above zero")
	}
	return nil
}

// source returns the shared source for issuer. settings is all else that its
// verdicts depend on.
func (l *Lookups) source(h *Handler, issuer online.Issuer, settings string) (*online.Source, error) {
	t := online.Timing{
		TTL:     cmp.Or(time.Duration(l.TTL), 5*time.Minute),
		Grace:   24 * time.Hour,
		Timeout: cmp.Or(time.Duration(l.Timeout), 3*time.Second),
	}
	t.DenialTTL = cmp.Or(time.Duration(l.DenialTTL), min(t.TTL, 30*time.Second))
	if l.OfflineGrace != nil {
		t.Grace = time.Duration(*l.OfflineGrace)
	}
	if min(t.TTL, t.Grace, t.DenialTTL, t.Timeout) < 0 {
		return nil, errors.New("ttl, offline_grace, denial_ttl and timeout cannot be negative")
	}
	var windows []callcap.Window
	for _, limit := range l.MaxCalls {
		if err := limit.check(); err != nil {
			return nil, errors.New("max_calls: " + err.Error())
		}
		windows = append(windows, callcap.Window{Calls: limit.Calls, Period: time.Duration(limit.Per)})
	}
	if windows == nil {
		windows = []callcap.Window{{Calls: 60, Period: 30 * time.Second}}
	}
	if others, ok := h.app.windows[issuer.Name()]; ok && !slices.Equal(others, windows) {
		return nil, errors.New("max_calls: blocks with one account share one cap; give them all the same lines")
	}
	h.app.windows[issuer.Name()] = windows
	src, release := h.app.hub.Online(state.Online{Issuer: issuer, Timing: t, Windows: windows, Settings: settings})
	h.releases = append(h.releases, release)
	return src, nil
}

// inTheClear reports whether calls to base leave this machine unencrypted.
func inTheClear(base string) bool {
	u, err := url.Parse(base)
	if err != nil || u.Scheme != "http" {
		return false
	}
	ip, _ := netip.ParseAddr(u.Hostname())
	return !ip.IsLoopback() && u.Hostname() != "localhost"
}
