package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/web/sidecar"
)

func sidecarCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sidecar [--config-file <file>] [flags]",
		Short: "Guards an API with capability tokens, and holds its key for the caller",
		Long: `Checks each request's Biscuit token, and forwards the request with the API's own
key in place of the token. It takes the settings of the VAC sidecar: a flag such
as --api-key comes first, then the variable VAC_API_KEY, then api_key in the
file's sidecar table.

It serves plain HTTP with no admin endpoint, and leaves Caddy's saved
configuration alone.`,
		Example: `  VAC_API_KEY=... tollgate license sidecar --root-public-key issuer.pub --upstream-url https://api.example.com`,
		Args:    cmdline.MaxArgs(0),
		RunE:    cmdline.NonEmpty(runSidecar, "config-file"),
	}
	sidecar.AddFlags(cmd.Flags())
	return cmd
}

func runSidecar(cmd *cobra.Command, _ []string) error {
	s, err := sidecar.Read(cmd.Flags(), os.LookupEnv)
	if err != nil {
		return err
	}
	upstream, err := sidecarUpstream(s.Upstream)
	if err != nil {
		return fmt.Errorf("upstream_url: %w", err)
	}
	listen, err := freeAddress(s.Listen)
	if err != nil {
		return err
	}
	if proxiesToItself(upstream, listen) {
		return errors.New("upstream_url is the sidecar's own address; choose another port with --listen")
	}
	app, err := sidecarApp(s)
	if err != nil {
		return err
	}
	return embeddedCaddy{
		name:        "sidecar",
		listen:      listen,
		server:      sidecarServer(s, upstream),
		app:         app,
		log:         &caddy.CustomLog{BaseLog: caddy.BaseLog{Level: s.LogLevel, EncoderRaw: json.RawMessage(redactTokens)}, Exclude: []string{"license.logs"}},
		userModules: []string{"http.handlers.license", "license"},
	}.run(func() error {
		if !listen.IP.IsLoopback() {
			cmdline.Note(cmd, "Warning: other machines can connect, and tokens cross the network unencrypted.")
		}
		if s.ControlPlane == nil {
			cmdline.Note(cmd, "Running without a control plane: nothing can revoke a token or stop this sidecar from outside.")
		} else if s.ControlPlane.Unauthenticated {
			cmdline.Note(cmd, "Warning: the control plane is unauthenticated, so anyone on the way to it can fake its answers.")
		}
		cmdline.Note(cmd, "Listening on %s, in front of %s. Ctrl-C stops it.", listen, s.Upstream)
		return nil
	})
}

// The parts of the license modules' JSON that sidecar sets.
type (
	sidecarControlPlane struct {
		URL             string        `json:"url"`
		Token           string        `json:"token,omitempty"`
		PublicKey       string        `json:"public_key,omitempty"`
		Interval        time.Duration `json:"interval"`
		Unauthenticated bool          `json:"unauthenticated,omitempty"`
	}
	sidecarSource struct {
		PublicKeys      []string      `json:"public_keys"`
		Policies        []string      `json:"policies,omitempty"`
		Receipts        bool          `json:"receipts"`
		AdaptersDir     string        `json:"adapters_dir,omitempty"`
		ReplayCacheTTL  time.Duration `json:"replay_cache_ttl,omitempty"`
		ReceiptRotation time.Duration `json:"receipt_rotation"`
	}
	sidecarRate struct {
		Limit int64         `json:"limit"`
		Per   time.Duration `json:"per"`
	}
)

// Secrets reach Caddy through the process's own environment. That keeps them
// out of the configuration, and braces in them are not read as placeholders.
const (
	apiKeyVariable       = "TOLLGATE_SIDECAR_API_KEY"             //nolint:gosec // a name
	controlTokenVariable = "TOLLGATE_SIDECAR_CONTROL_PLANE_TOKEN" //nolint:gosec // a name
)

// sidecarMethods leaves out TRACE and the like, whose response echoes the API key.
var sidecarMethods = caddyhttp.MatchMethod{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}

// sidecarUpstream forwards to base with the API key. The proxy sets headers
// after it has removed those that Connection names.
func sidecarUpstream(base *url.URL) (*reverseproxy.Handler, error) {
	h, err := parseUpstream(base.Scheme + "://" + base.Host)
	if err != nil {
		return nil, err
	}
	h.Headers = &headers.Handler{
		Request: &headers.HeaderOps{
			Set: http.Header{"Authorization": {"Bearer {env." + apiKeyVariable + "}"}, "Host": {base.Host}},
			// With these an upstream would act on a method that was not authorized.
			Delete: []string{"X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"},
		},
		Response: &headers.RespHeaderOps{HeaderOps: &headers.HeaderOps{Delete: []string{"Authorization"}}},
	}
	if base.Path != "" {
		// Unlike a URI template, this passes nothing of the caller's through a placeholder.
		prefix := `{"path_regexp":[{"find":"^/","replace":"` + base.Path + `/"}]}`
		err = json.Unmarshal([]byte(prefix), &h.Rewrite)
	}
	return h, err
}

// sidecarApp also exports the secrets to the environment.
func sidecarApp(s *sidecar.Settings) (licenseApp, error) {
	app := licenseApp{DataDir: cmp.Or(s.DataDir, defaultDataDir("sidecar"))}
	if c := s.ControlPlane; c != nil {
		app.ControlPlane = &sidecarControlPlane{URL: c.URL, PublicKey: c.PublicKey, Interval: c.Interval, Unauthenticated: c.Unauthenticated}
		if c.Token != "" {
			app.ControlPlane.Token = "{env." + controlTokenVariable + "}"
		}
		if err := os.Setenv(controlTokenVariable, c.Token); err != nil {
			return app, err
		}
	}
	return app, os.Setenv(apiKeyVariable, s.APIKey)
}

func sidecarServer(s *sidecar.Settings, upstream *reverseproxy.Handler) *caddyhttp.Server {
	gate := licenseHandler{
		Biscuit: []sidecarSource{{
			PublicKeys: []string{s.RootPublicKey}, Policies: s.Policies, Receipts: true,
			AdaptersDir: s.AdaptersDir, ReplayCacheTTL: s.ReplayTTL, ReceiptRotation: s.ReceiptRotation,
		}},
		Rate:   []sidecarRate{{s.RateLimit, s.RateWindow}},
		Status: map[denial.Code]int{denial.RateLimited: http.StatusForbidden, denial.Lockdown: http.StatusForbidden},
	}
	allowed := strings.Join(sidecarMethods, ", ")
	otherMethod := caddyhttp.StaticResponse{
		StatusCode: caddyhttp.WeakString(strconv.Itoa(http.StatusMethodNotAllowed)),
		Headers:    http.Header{"Allow": {allowed}, "Content-Type": {"application/json"}, "Cache-Control": {"no-store"}},
		Body:       `{"error":{"code":"` + string(denial.BadRequest) + `","message":"Use one of the methods ` + allowed + `."}}`,
		Close:      true, // or the response would wait for a body that the client may be holding back
	}
	return &caddyhttp.Server{
		// A client resends all its receipts, of which only the last are read.
		MaxHeaderBytes: 1 << 20,
		Routes: caddyhttp.RouteList{
			{
				MatcherSetsRaw: caddyhttp.RawMatcherSets{{"method": caddyconfig.JSON(sidecarMethods, nil)}},
				HandlersRaw:    []json.RawMessage{handlerJSON("license", gate), handlerJSON("reverse_proxy", upstream)},
				Terminal:       true,
			},
			{HandlersRaw: []json.RawMessage{handlerJSON("static_response", otherMethod)}},
		},
	}
}

// redactTokens is a log encoder. Caddy logs a failed request as it arrived, and
// redacts only the standard headers.
const redactTokens = `{"format": "filter", "fields": {
	"request>headers>X-Vac-Delegation": {"filter": "delete"}, "request>headers>X-Vac-Receipt": {"filter": "delete"}}}`
