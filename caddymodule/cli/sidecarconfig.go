package cli

import (
	"encoding/json"
	"net"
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
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/web/sidecar"
)

// The parts of the license modules' JSON that sidecar sets.
type (
	sidecarApp struct {
		DataDir      string               `json:"data_dir"`
		ControlPlane *sidecarControlPlane `json:"control_plane,omitempty"`
	}
	sidecarControlPlane struct {
		URL             string        `json:"url"`
		Token           string        `json:"token,omitempty"`
		PublicKey       string        `json:"public_key,omitempty"`
		Interval        time.Duration `json:"interval"`
		Unauthenticated bool          `json:"unauthenticated,omitempty"`
	}
	sidecarHandler struct {
		Biscuit []sidecarSource     `json:"biscuit"`
		Rate    []sidecarRate       `json:"rate"`
		Status  map[denial.Code]int `json:"status"`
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

func exportSecrets(s *sidecar.Settings) error {
	if s.ControlPlane != nil {
		if err := os.Setenv(controlTokenVariable, s.ControlPlane.Token); err != nil {
			return err
		}
	}
	return os.Setenv(apiKeyVariable, s.APIKey)
}

// sidecarMethods leaves out TRACE and its kin, whose answer holds the API key.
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

func sidecarAppOf(s *sidecar.Settings) sidecarApp {
	app := sidecarApp{DataDir: s.DataDir}
	if c := s.ControlPlane; c != nil {
		app.ControlPlane = &sidecarControlPlane{URL: c.URL, PublicKey: c.PublicKey, Interval: c.Interval, Unauthenticated: c.Unauthenticated}
		if c.Token != "" {
			app.ControlPlane.Token = "{env." + controlTokenVariable + "}"
		}
	}
	return app
}

func sidecarConfig(listen *net.TCPAddr, s *sidecar.Settings, upstream *reverseproxy.Handler) *caddy.Config {
	gate := sidecarHandler{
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
		Close:      true, // or the answer would wait for a body that the client may be holding back
	}
	server := &caddyhttp.Server{
		Listen:    []string{listen.String()},
		Protocols: []string{"h1", "h2c"},
		// A client resends all its receipts, of which only the last are read.
		MaxHeaderBytes: 1 << 20,
		AutoHTTPS:      &caddyhttp.AutoHTTPSConfig{Disabled: true},
		Routes: caddyhttp.RouteList{
			{
				MatcherSetsRaw: caddyhttp.RawMatcherSets{{"method": caddyconfig.JSON(sidecarMethods, nil)}},
				HandlersRaw: []json.RawMessage{
					caddyconfig.JSONModuleObject(gate, "handler", "license", nil),
					caddyconfig.JSONModuleObject(upstream, "handler", "reverse_proxy", nil),
				},
				Terminal: true,
			},
			{HandlersRaw: []json.RawMessage{caddyconfig.JSONModuleObject(otherMethod, "handler", "static_response", nil)}},
		},
	}
	// Caddy logs a failed request as it arrived, and knows no secret header but the standard ones.
	const hideTokens = `{"format": "filter", "fields": {
		"request>headers>X-Vac-Delegation": {"filter": "delete"}, "request>headers>X-Vac-Receipt": {"filter": "delete"}}}`
	return &caddy.Config{
		Admin: &caddy.AdminConfig{Disabled: true, Config: &caddy.ConfigSettings{Persist: new(false)}},
		Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{
			caddy.DefaultLoggerName: {BaseLog: caddy.BaseLog{Level: s.LogLevel, EncoderRaw: json.RawMessage(hideTokens)}, Exclude: []string{"admin", "license.logs"}},
		}},
		AppsRaw: caddy.ModuleMap{
			"license": caddyconfig.JSON(sidecarAppOf(s), nil),
			"http": caddyconfig.JSON(caddyhttp.App{
				Servers:     map[string]*caddyhttp.Server{"sidecar": server},
				GracePeriod: caddy.Duration(5 * time.Second),
			}, nil),
			// The http app always loads this one, which would tidy the user's certificates.
			"tls": caddyconfig.JSON(caddytls.TLS{DisableStorageClean: true, DisableStorageCheck: true}, nil),
		},
	}
}
