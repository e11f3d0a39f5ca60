package caddymodule

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/billing/mail"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// Notify is an endpoint that gets events as Standard Webhooks.
type Notify struct {
	// Where to post them. A user and password in it are sent as Basic authentication. Required.
	URL string `json:"url"`

	// Signs them: "whsec_" and the base64 of 24 to 64 random bytes. Give it as
	// {env.NAME} or {file.PATH}. Required.
	Secret string `json:"secret"`

	// The names of the events to send. Default: all.
	Events []string `json:"events,omitempty"`
}

func (a *App) parseNotify(d *caddyfile.Dispenser) error {
	var n Notify
	if !d.Args(&n.URL, &n.Secret) || n.Secret == "{" {
		return syntax.ErrUsage
	}
	err := syntax.Block(d, "notify", syntax.Args("events <name>...", 1, -1, func(names []string) error {
		n.Events = append(n.Events, names...)
		return notify.CheckEvents(names)
	}).Repeated())
	a.Notify = append(a.Notify, n)
	return err
}

func (n Notify) provision(a *App) (notify.Endpoint, error) {
	if err := notify.CheckEvents(n.Events); err != nil {
		return notify.Endpoint{}, fmt.Errorf("events: %w", err)
	}
	if err := expandAll(field{"url", &n.URL}, field{"secret", &n.Secret}); err != nil {
		return notify.Endpoint{}, err
	}
	endpoint, err := notify.NewWebhook(n.URL, n.Secret)
	if err == nil && inTheClear(n.URL) {
		a.warn("a notify URL is not https, so customers' email addresses cross the network in the clear")
	}
	endpoint.Events = n.Events
	return endpoint, err
}

// provisionNotify sets a notifier even for no endpoint, since it also clears the outboxes of former ones.
func (a *App) provisionNotify() error {
	for i, n := range a.Notify {
		endpoint, err := n.provision(a)
		if err == nil && slices.ContainsFunc(a.endpoints, func(e notify.Endpoint) bool { return e.ID == endpoint.ID }) {
			err = errors.New("an earlier one has the same URL; merge the two")
		}
		if err != nil {
			return fmt.Errorf("notify %d: %w", i+1, err)
		}
		a.endpoints = append(a.endpoints, endpoint)
	}
	var mails *mail.Config
	if a.SMTP != nil {
		var err error
		if mails, err = a.SMTP.provision(a); err != nil {
			return fmt.Errorf("smtp: %w", err)
		}
	}
	a.settings.Notifier = func(handle *state.Handle) state.Notifier {
		config := notify.Config{Endpoints: a.endpoints, Gates: a.gates, Log: a.settings.Log}
		if mails != nil {
			return mail.New(mails, config, handle)
		}
		return notify.New(config, handle)
	}
	return nil
}

func warnAtOption(into *[]int) syntax.Option {
	return syntax.Args("warn_at <percent>...", 1, -1, func(args []string) error {
		for _, arg := range args {
			percent, err := strconv.Atoi(strings.TrimSuffix(arg, "%"))
			if err != nil {
				return errPercent
			}
			*into = append(*into, percent)
		}
		_, err := thresholds(*into)
		return err
	})
}

var errPercent = errors.New("want whole percents from 1 to 100, as in: warn_at 50 80 100")

func thresholds(percents []int) (meter.Thresholds, error) {
	if len(percents) == 0 {
		return meter.ThresholdsOf(80, meter.Spent), nil
	}
	for i, percent := range percents {
		if percent < 1 || percent > meter.Spent {
			return meter.Thresholds{}, errPercent
		}
		if slices.Contains(percents[:i], percent) {
			return meter.Thresholds{}, fmt.Errorf("%d is given twice; remove one", percent)
		}
	}
	return meter.ThresholdsOf(percents...), nil
}
