package caddymodule

import (
	"errors"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/internal/state"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
)

func (k *Keygen) reportOption() syntax.Option {
	return syntax.Args("report_usage <interval>|off", 1, 1, func(args []string) (err error) {
		if k.ReportUsage = new(caddy.Duration); args[0] != "off" {
			*k.ReportUsage, err = syntax.ParseSpan(args[0])
		}
		return err
	})
}

func (k Keygen) provisionReports(h *Handler, config keygen.Config) error {
	interval := 30 * time.Second
	if k.ReportUsage != nil {
		interval = time.Duration(*k.ReportUsage)
	}
	switch {
	case interval == 0, k.ReportUsage == nil && config.Token == "":
		return nil
	case interval < time.Second:
		return errors.New("report_usage: want an interval of 1s or more, or off")
	case config.Token == "":
		return errors.New("report_usage: it needs a token with license.read and license.usage.increment")
	}
	client, err := keygenapi.NewClient(config.Config)
	if err != nil {
		return err
	}
	reporter, release := h.app.hub.Reporter(state.Reporting{
		Client: client, Interval: interval, Windows: h.app.windows[client.AccountURL()],
		Settings: issuer.Scope(issuer.Fingerprints(config.PublicKeys), config.Token, config.Environment,
			string(client.Algorithm()), strconv.FormatBool(config.CustomDomain)),
	})
	h.gate.Reporters, h.releases = append(h.gate.Reporters, reporter), append(h.releases, release)
	return nil
}
