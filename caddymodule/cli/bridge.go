package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/web/bridge"
)

type bridgeOptions struct{ dataDir string }

func bridgeCommand() *cobra.Command {
	var o bridgeOptions
	cmd := &cobra.Command{
		Use:   "bridge [<bridge.toml>] [--data-dir <dir>]",
		Short: "Answers programs that ask about license keys, as Gatewarden's bridge does",
		Long: `Serves the HTTP API of Gatewarden's bridge from the same TOML file, by default
bridge.toml. It serves plain HTTP, has no admin endpoint unless the file sets
admin, and leaves Caddy's saved configuration alone.`,
		Example: `  tollgate license bridge bridge.toml`,
		Args:    cmdline.MaxArgs(1),
		RunE:    cmdline.NonEmpty(o.run, "data-dir"),
	}
	cmd.Flags().StringVar(&o.dataDir, "data-dir", "", "the `directory` for state; default the file's data_dir, or license-bridge in Caddy's data directory")
	return cmd
}

func (o *bridgeOptions) run(cmd *cobra.Command, args []string) error {
	path := append(args, "bridge.toml")[0]
	raw, err := smallfile.Read(path, 1<<20)
	if err != nil {
		return fmt.Errorf("%w; give the path of the bridge's TOML file", err)
	}
	file, err := bridge.ParseFile(raw)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	listen, err := probeAddress(net.JoinHostPort(strings.Trim(file.Bind, "[]"), strconv.FormatInt(file.Port, 10)))
	if err != nil {
		return fmt.Errorf("%w; check bind and port in %s", err, path)
	}
	if file.DataDir != "" && !filepath.IsAbs(file.DataDir) && !strings.HasPrefix(file.DataDir, "{") {
		file.DataDir = filepath.Join(filepath.Dir(path), file.DataDir)
	}
	return embeddedCaddy{
		name:        "bridge",
		listen:      listen,
		server:      bridgeServer(file),
		app:         licenseApp{DataDir: cmp.Or(o.dataDir, file.DataDir, defaultDataDir("bridge"))},
		admin:       file.Admin,
		userModules: []string{"http.handlers.license_bridge"},
		errorPrefix: path + ": ",
	}.run(func() error {
		if !listen.IP.IsLoopback() {
			cmdline.Note(cmd, "Warning: other machines can connect, and keys cross the network unencrypted.")
			if file.Token == "" {
				cmdline.Note(cmd, "Warning: there is no bearer_token, so all of them may ask.")
			}
		}
		cmdline.Note(cmd, "Listening on %s. Ctrl-C stops it.", listen)
		return nil
	})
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
	// Gatewarden's grace is the whole lifetime of a cached answer, and ours follows the TTL.
	life := max(time.Duration(p.GraceSeconds)*time.Second, time.Second)
	ttl := min(life, 5*time.Minute)
	return bridgeProfile{Require: p.Required, Meter: p.Meter, Keygen: []bridgeSource{{
		Account: p.Account, PublicKeys: []string{p.PublicKey}, Products: []string{p.Product},
		URL: p.URL, Token: p.Token, TTL: ttl, OfflineGrace: life - ttl,
	}}}
}

func bridgeServer(file *bridge.File) *caddyhttp.Server {
	handler := bridgeHandler{Token: file.Token, RateLimit: file.Rate, Profiles: map[string]bridgeProfile{}}
	for id, p := range file.Profiles {
		handler.Profiles[id] = bridgeProfileOf(p)
	}
	notFound := caddyhttp.StaticResponse{StatusCode: caddyhttp.WeakString(strconv.Itoa(http.StatusNotFound))}
	route := caddyhttp.Route{HandlersRaw: []json.RawMessage{handlerJSON("license_bridge", handler), handlerJSON("static_response", notFound)}}
	return &caddyhttp.Server{ReadTimeout: caddy.Duration(30 * time.Second), Routes: caddyhttp.RouteList{route}}
}
