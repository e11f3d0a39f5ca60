package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/web/bridge"
)

func bridgeCommand() *cobra.Command {
	var dataDir string
	cmd := &cobra.Command{
		Use:   "bridge [<bridge.toml>] [--data-dir <dir>]",
		Short: "Answers programs that ask about license keys, as Gatewarden's bridge does",
		Long: `Serves the HTTP API of Gatewarden's bridge from the same TOML file, by default
bridge.toml. It serves plain HTTP, has no admin endpoint unless the file sets
admin, and leaves Caddy's saved configuration alone.`,
		Example: `  tollgate license bridge bridge.toml`,
		Args:    atMostArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := refuseEmpty(cmd, "data-dir"); err != nil {
				return err
			}
			return runBridge(cmd, append(args, "bridge.toml")[0], dataDir)
		},
	}
	cmd.Flags().StringVar(&dataDir, "data-dir", "", "the `directory` for state; default the file's data_dir, or license-bridge in Caddy's data directory")
	return cmd
}

func runBridge(cmd *cobra.Command, path, dataDir string) error {
	file, err := readBridgeFile(path)
	if err != nil {
		return err
	}
	// Caddy binds with SO_REUSEPORT, and so would not notice another bridge.
	probe, err := net.Listen("tcp", net.JoinHostPort(strings.Trim(file.Bind, "[]"), strconv.FormatInt(file.Port, 10)))
	if err != nil {
		return fmt.Errorf("%w; check bind and port in %s", err, path)
	}
	listen := probe.Addr().(*net.TCPAddr)
	if err := probe.Close(); err != nil {
		return err
	}
	if file.DataDir != "" && !filepath.IsAbs(file.DataDir) && !strings.HasPrefix(file.DataDir, "{") {
		file.DataDir = filepath.Join(filepath.Dir(path), file.DataDir)
	}
	file.DataDir = cmp.Or(dataDir, file.DataDir, filepath.Join(caddy.AppDataDir(), "license-bridge"))

	caddy.TrapSignals()
	if err := caddy.Run(bridgeConfig(listen, file)); err != nil {
		if _, fault, ok := strings.Cut(err.Error(), "provision http.handlers.license_bridge: "); ok {
			return errors.New(path + ": " + fault)
		}
		return fmt.Errorf("%w\nTo run a second bridge, give it its own --data-dir", err)
	}
	if !listen.IP.IsLoopback() {
		note(cmd, "Warning: other machines can connect, and keys cross the network unencrypted.")
		if file.Token == "" {
			note(cmd, "Warning: there is no bearer_token, so all of them may ask.")
		}
	}
	note(cmd, "Listening on %s. Ctrl-C stops it.", listen)
	select {} // a signal ends the process
}

func readBridgeFile(path string) (*bridge.File, error) {
	raw, err := smallfile.Read(path, 1<<20)
	if err != nil {
		return nil, fmt.Errorf("%w; give the path of the bridge's TOML file", err)
	}
	file, err := bridge.ParseFile(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// The parts of the bridge handler's JSON that the file sets.
type (
	bridgeHandler struct {
		Token     string                   `json:"token,omitempty"`
		RateLimit int64                    `json:"rate_limit"`
		Profiles  map[string]bridgeProfile `json:"profiles"`
	}
	bridgeProfile struct {
		Keygen  []bridgeSource `json:"keygen"`
		Require []string       `json:"require,omitempty"`
		Meter   string         `json:"meter,omitempty"`
	}
	bridgeSource struct {
		Account      string        `json:"account"`
		PublicKeys   []string      `json:"public_keys"`
		Products     []string      `json:"products"`
		URL          string        `json:"url,omitempty"`
		Token        string        `json:"token,omitempty"`
		TTL          time.Duration `json:"ttl"`
		OfflineGrace time.Duration `json:"offline_grace"`
	}
)

func bridgeProfileOf(p bridge.FileProfile) bridgeProfile {
	// Gatewarden's grace is the whole life of an answer, and ours follows the TTL.
	life := max(time.Duration(p.GraceSeconds)*time.Second, time.Second)
	ttl := min(life, 5*time.Minute)
	return bridgeProfile{Require: p.Required, Meter: p.Meter, Keygen: []bridgeSource{{
		Account: p.Account, PublicKeys: []string{p.PublicKey}, Products: []string{p.Product},
		URL: p.URL, Token: p.Token, TTL: ttl, OfflineGrace: life - ttl,
	}}}
}

func bridgeConfig(listen *net.TCPAddr, file *bridge.File) *caddy.Config {
	handler := bridgeHandler{Token: file.Token, RateLimit: file.Rate, Profiles: map[string]bridgeProfile{}}
	for id, p := range file.Profiles {
		handler.Profiles[id] = bridgeProfileOf(p)
	}
	notFound := caddyhttp.StaticResponse{StatusCode: caddyhttp.WeakString(strconv.Itoa(http.StatusNotFound))}
	server := &caddyhttp.Server{
		Listen:      []string{listen.String()},
		Protocols:   []string{"h1", "h2c"},
		AutoHTTPS:   &caddyhttp.AutoHTTPSConfig{Disabled: true},
		ReadTimeout: caddy.Duration(30 * time.Second),
		Routes: caddyhttp.RouteList{{HandlersRaw: []json.RawMessage{
			caddyconfig.JSONModuleObject(handler, "handler", "license_bridge", nil),
			caddyconfig.JSONModuleObject(notFound, "handler", "static_response", nil),
		}}},
	}
	return &caddy.Config{
		Admin: &caddy.AdminConfig{Disabled: file.Admin == "", Listen: file.Admin, Config: &caddy.ConfigSettings{Persist: new(false)}},
		Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{
			caddy.DefaultLoggerName: {BaseLog: caddy.BaseLog{Level: "WARN"}, Exclude: []string{"admin"}},
		}},
		AppsRaw: caddy.ModuleMap{
			"license": caddyconfig.JSON(licenseApp{DataDir: file.DataDir}, nil),
			"http": caddyconfig.JSON(caddyhttp.App{
				Servers:     map[string]*caddyhttp.Server{"bridge": server},
				GracePeriod: caddy.Duration(5 * time.Second),
			}, nil),
			// The http app always loads this one, which would tidy the user's certificates.
			"tls": caddyconfig.JSON(caddytls.TLS{DisableStorageClean: true, DisableStorageCheck: true}, nil),
		},
	}
}
