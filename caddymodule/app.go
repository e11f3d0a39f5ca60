package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/report"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// App holds the settings that all license handlers share. It is optional.
type App struct {
	// Where the store and the default secret are kept. One process uses it at a
	// time. Default: "tollgate" in Caddy's data directory.
	DataDir string `json:"data_dir,omitempty"`

	// Seals issuers' answers, and the license records in Redis. Give it as {env.NAME}
	// or {file.PATH}. If it changes, each license is looked up afresh. Default: made
	// once in the data directory.
	Secret string `json:"secret,omitempty"`

	// The secret before a change. License records in Redis that are sealed with it
	// are read, and sealed again with the new one.
	PreviousSecret string `json:"previous_secret,omitempty"`

	// Bound on the memory spent on verified keys and their counters, in bytes.
	// Default: 224 MiB.
	CacheSize int64 `json:"cache_size,omitempty"`

	// How long the usage of past days stays readable. Default: 400d.
	UsageHistory caddy.Duration `json:"usage_history,omitempty"`

	// Shares limits, revocations and issuers' answers with other gateways.
	Redis *Redis `json:"redis,omitempty"`

	// Takes revocations, and the order to stop, from a control plane.
	ControlPlane *ControlPlane `json:"control_plane,omitempty"`

	// Endpoints that get events as signed webhooks.
	Notify []Notify `json:"notify,omitempty"`

	// The server through which customers get mail.
	SMTP *SMTP `json:"smtp,omitempty"`

	hub *state.Hub
	// gates has every license block and bridge profile, once all are provisioned.
	gates []*gate.Gate
	// endpoints is read as the settings take effect, so a block's Provision may add to it.
	endpoints []notify.Endpoint
	// accountPages has the blocks that have one.
	accountPages []*Handler
	// vaultBlocks has those with an option for the vault.
	vaultBlocks []*Handler
	// seatBlocks has those that count seats.
	seatBlocks []*Handler
	// readyBlocks has those with a ready_endpoint.
	readyBlocks []*Handler
	sites       []*site.File
	lifecycle
	ctx      caddy.Context
	settings state.Settings
	// windows is each account's call cap, on which its blocks must agree.
	windows map[string][]callcap.Window
	warned  map[string]bool
	tenants map[*caddyhttp.Server]tenants
	// stripes is by product.
	stripes   map[uuid.UUID]stripeBlock
	reporters []*report.Reporter
}

const minCacheSize = 1 << 20

// CaddyModule implements [caddy.Module].
func (App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "license", New: func() caddy.Module { return new(App) }}
}

// Provision opens nothing for `validate`, so that it works beside a running server.
func (a *App) Provision(ctx caddy.Context) error {
	a.ctx = ctx
	a.windows, a.warned = map[string][]callcap.Window{}, map[string]bool{}
	a.stripes, a.tenants = map[uuid.UUID]stripeBlock{}, map[*caddyhttp.Server]tenants{}
	a.settings = state.Settings{CacheSize: cmp.Or(a.CacheSize, state.DefaultCacheSize), MarkRemoved: report.MarkRemoved, Log: ctx.Logger()}
	a.settings.History = cmp.Or(time.Duration(a.UsageHistory), 400*24*time.Hour)
	if a.settings.History < 0 {
		return errors.New("usage_history cannot be negative")
	}
	if a.settings.CacheSize < minCacheSize {
		return errors.New("cache_size: want at least 1MiB")
	}
	secret, err := expand("secret", a.Secret)
	if err != nil {
		return err
	}
	if secret != "" {
		a.settings.Secret = []byte(secret)
	}
	if secret, err = expand("previous_secret", a.PreviousSecret); err != nil {
		return err
	}
	if secret != "" {
		a.settings.PreviousSecret = []byte(secret)
	}
	if a.Redis != nil {
		if a.settings.Redis, err = a.Redis.provision(); err != nil {
			return fmt.Errorf("redis: %w", err)
		}
		if a.settings.Secret == nil {
			a.warn("`redis` is set and `secret` is not, so customers and cookies are sealed with a secret that only this data directory has; " +
				"no other node can read them, and nor can one that replaces it. Give every node the same `secret`: the text of the file `secret` there, if it is in use")
		}
	}
	if a.ControlPlane != nil {
		if a.settings.Control, err = a.ControlPlane.provision(a); err != nil {
			return fmt.Errorf("control_plane: %w", err)
		}
	}
	if err := a.provisionNotify(); err != nil {
		return err
	}
	dir, err := expand("data_dir", a.DataDir)
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(cmp.Or(dir, filepath.Join(caddy.AppDataDir(), "tollgate"))); err != nil {
		return fmt.Errorf("data_dir: %w", err)
	}
	if a.hub, err = state.Acquire(dir); err != nil {
		return err
	}
	a.warnOfPunctuation()
	if err := a.provisionLifecycle(); err != nil {
		return err
	}
	return a.hub.Metrics.Register(ctx.GetMetricsRegistry())
}

// warn logs message once for each configuration.
func (a *App) warn(message string) { a.warnOnce(a.settings.Log, message) }

func (a *App) warnOnce(log *zap.Logger, message string) {
	if !a.warned[message] {
		a.warned[message] = true
		log.Warn(message)
	}
}

// warnOfLogs says that Caddy's logs need filter to keep what out. It has a logger
// of its own, which a configuration that has the filter can exclude.
func (a *App) warnOfLogs(what, filter string) {
	a.warnOnce(a.settings.Log.Named("logs"), fmt.Sprintf("Caddy logs each request as it arrived, so %s shows in the access log and the error log; "+
		"unless you have done so, add `format filter { ⏎ %s ⏎ }` (⏎ starts a new line) to the site's `log` and to the global `log default`", what, filter))
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
