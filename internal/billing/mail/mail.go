// Package mail writes to a vendor's customers: a link to the account page after a
// purchase and on request, and warnings about quota, credits and expiry. Start from
// [New], which gives a [state.Mailer].
//
// Mail goes through two of [notify]'s outboxes, so that no link waits behind warnings.
// They hold only license ids. The address is read, and the link made, for each attempt.
//
// A mail has no text that a buyer has chosen, other than the address that it goes to.
package mail

import (
	"context"
	"encoding/hex"
	"fmt"
	netmail "net/mail"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

var (
	linkEvents    = []string{state.Purchased, state.LinkRequested}
	warningEvents = []string{state.QuotaWarning, state.QuotaSpent, state.OverageStarted, state.CreditsLow, state.CreditsSpent, notify.Expiring}
	allEvents     = slices.Concat(linkEvents, warningEvents)
)

// CheckEvents refuses the name of an event that has no mail.
func CheckEvents(names []string) error {
	for i, name := range names {
		if !slices.Contains(allEvents, name) { // not quoted, since it may be a misplaced secret
			return fmt.Errorf("name %d is no mail; the mails are %s", i+1, strings.Join(allEvents, ", "))
		}
	}
	return nil
}

// Config is what a configuration says.
type Config struct {
	Server *Server
	// From is as [ParseFrom] gives it.
	From netmail.Address
	// Events is empty for all.
	Events []string
}

// Mails reports whether the mail of that event is sent.
func (c *Config) Mails(event string) bool {
	if len(c.Events) == 0 {
		return slices.Contains(allEvents, event)
	}
	return slices.Contains(c.Events, event)
}

// endpoints have ids that do not name the server, so the mail that waits goes to a new one.
func (c *Config) endpoints(s notify.Sender) (all []notify.Endpoint) {
	add := func(name string, events []string, s notify.Sender) {
		events = slices.DeleteFunc(slices.Clone(events), func(event string) bool { return !c.Mails(event) })
		if len(events) == 0 {
			return
		}
		id := cache.Sum("mail " + name)
		all = append(all, notify.Endpoint{ID: hex.EncodeToString(id[:8]), Name: c.Server.String() + " " + name, Events: events, Sender: s})
	}
	add("links", linkEvents, urgent{s})
	add("warnings", warningEvents, s)
	return all
}

// urgent is a [notify.Retrier] for mail that someone is waiting for.
type urgent struct{ notify.Sender }

func (urgent) RetryDelay(failures int) time.Duration {
	return min(5*time.Second<<min(max(failures, 0), 10), time.Hour)
}

// A Mailer implements [state.Mailer].
type Mailer struct {
	*notify.Notifier
	*Config
	requests *linkRequests
}

// New returns the notifier of a configuration that has mail besides the endpoints in others. It does no I/O.
func New(config *Config, others notify.Config, handle *state.Handle) *Mailer {
	licenses := newRecords(handle, others.Gates)
	s := &sender{from: config.From, submit: config.Server.submit, licenses: licenses}
	others.Endpoints = slices.Concat(others.Endpoints, config.endpoints(s))
	notifier := notify.New(others, handle)
	return &Mailer{Notifier: notifier, Config: config, requests: newLinkRequests(licenses, notifier.Queue, others.Log)}
}

// Run implements [state.Notifier].
func (m *Mailer) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { m.requests.run(ctx) })
	m.Notifier.Run(ctx)
	running.Wait()
}

// RequestLinks implements [state.Mailer].
func (m *Mailer) RequestLinks(address string) { m.requests.add(address) }

var _ state.Mailer = (*Mailer)(nil)
