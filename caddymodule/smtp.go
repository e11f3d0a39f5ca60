package caddymodule

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/billing/mail"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// SMTP is the server through which customers get links to their account page, and warnings.
type SMTP struct {
	// smtp:// (port 587) or smtps:// (port 465), with a user and password if the server
	// wants them. Give the password as {env.NAME} or {file.PATH}. Required.
	URL string `json:"url"`

	// The sender: "billing@example.com", or "Acme <billing@example.com>". Required.
	From string `json:"from"`

	// The names of the mails to send. Default: all.
	Events []string `json:"events,omitempty"`

	// For smtp://, "required" or "off". With "off", whoever can read the network gets the
	// password and the customers' links. Default: "required", but "off" for a loopback host.
	StartTLS string `json:"starttls,omitempty"`

	// A PEM file of the authorities to trust. Default: the system's.
	CA string `json:"ca,omitempty"`
}

func (a *App) parseSMTP(d *caddyfile.Dispenser) error {
	s := new(SMTP)
	a.SMTP = s
	if !d.Args(&s.URL) || s.URL == "{" {
		return syntax.ErrUsage
	}
	return syntax.Block(d, "smtp",
		syntax.Args("from <address>", 1, -1, func(words []string) error {
			s.From = strings.Join(words, " ")
			return nil
		}).Needed(),
		syntax.Args("events <name>...", 1, -1, func(names []string) error {
			s.Events = append(s.Events, names...)
			return mail.CheckEvents(names)
		}).Repeated(),
		syntax.Choice("starttls", &s.StartTLS, "required", "off"),
		syntax.Text("ca <file>", &s.CA),
	)
}

func (s SMTP) provision(a *App) (config *mail.Config, err error) {
	if err := mail.CheckEvents(s.Events); err != nil {
		return nil, fmt.Errorf("events: %w", err)
	}
	err = expandAll(field{"url", &s.URL}, field{"from", &s.From}, field{"ca", &s.CA})
	if err := cmp.Or(err, checkChoice("starttls", s.StartTLS, "required", "off")); err != nil {
		return nil, err
	}
	config = &mail.Config{Events: s.Events}
	if config.From, err = mail.ParseFrom(s.From); err != nil {
		return nil, fmt.Errorf("from: %w", err)
	}
	if config.Server, err = s.server(); err != nil {
		return nil, err
	}
	if !config.Server.Encrypted() && !config.Server.Loopback() {
		a.warn("smtp has `starttls off`, so its password and the links to customers' accounts cross the network in the clear")
	}
	return config, nil
}

func (s SMTP) server() (*mail.Server, error) {
	server, err := mail.ParseServer(s.URL)
	if err != nil {
		return nil, err
	}
	if s.StartTLS != "" {
		if server.ImplicitTLS() {
			return nil, errors.New("starttls is for smtp://, since smtps:// has TLS from the start; remove it")
		}
		server.StartTLS = s.StartTLS == "required"
	}
	if s.CA == "" {
		return server, nil
	}
	if !server.Encrypted() {
		return nil, errors.New("ca needs TLS; start the URL with smtps://, or give `starttls required`")
	}
	raw, err := smallfile.Read(s.CA, 4<<20)
	if err != nil {
		return nil, fmt.Errorf("ca: %w", err)
	}
	server.Roots = x509.NewCertPool()
	if !server.Roots.AppendCertsFromPEM([]byte(textenc.Decode(raw))) {
		return nil, fmt.Errorf("ca: %s holds no PEM certificate", s.CA)
	}
	return server, nil
}
