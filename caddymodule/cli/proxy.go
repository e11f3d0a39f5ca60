package cli

import (
	"cmp"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

const (
	demoProduct = "demo"
	demoDays    = 30
)

type proxyOptions struct{ to, listen, dataDir string }

type keysatSource struct {
	PublicKeys []string `json:"public_keys"`
	Products   []string `json:"products"`
}

func proxyCommand() *cobra.Command {
	var o proxyOptions
	cmd := &cobra.Command{
		Use:   "proxy [--to <upstream>] [--listen <addr>] [--data-dir <dir>]",
		Short: "Runs a working license gateway with no configuration",
		Long: `Guards an upstream with license keys for the product "demo", and prints a curl
command that carries one. With no --to it guards a page that echoes the request.

The issuer key is made once and kept in the data directory, so keys outlive a
restart. It serves plain HTTP with no admin endpoint, and leaves Caddy's saved
configuration alone.`,
		Example: `  tollgate license proxy --to localhost:3000`,
		Args:    cmdline.MaxArgs(0),
		RunE:    cmdline.NonEmpty(o.run, "to", "listen", "data-dir"),
	}
	f := cmd.Flags()
	f.StringVar(&o.to, "to", "", "the application's `address`, such as localhost:3000; default a built-in echo page")
	f.StringVar(&o.listen, "listen", "127.0.0.1:8080", "the `address` to listen on; :8080 is every interface, and port 0 is any free one")
	f.StringVar(&o.dataDir, "data-dir", "", "the `directory` for the issuer key and state; default license-proxy in Caddy's data directory")
	return cmd
}

func (o *proxyOptions) run(cmd *cobra.Command, _ []string) error {
	target := o.to
	if o.to == "" {
		echo, address, err := startEcho()
		if err != nil {
			return err
		}
		defer echo.Close()
		target = "the built-in echo page"
		o.to = address
	}
	upstream, err := parseUpstream(o.to)
	if err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	listen, err := freeAddress(o.listen)
	if err != nil {
		return err
	}
	if proxiesToItself(upstream, listen) {
		return errors.New("--to is the gateway's own address; choose another port with --listen")
	}
	o.dataDir, err = filepath.Abs(cmp.Or(o.dataDir, defaultDataDir("proxy")))
	if err != nil {
		return err
	}
	issuer, err := loadOrCreateIssuer(o.dataDir)
	if err != nil {
		return fmt.Errorf("the issuer key: %w", err)
	}
	key, err := demoKey(issuer)
	if err != nil {
		return err
	}
	gate := licenseHandler{Keysat: []keysatSource{{
		PublicKeys: []string{hex.EncodeToString(issuer.Public().(ed25519.PublicKey))},
		Products:   []string{demoProduct},
	}}}
	route := caddyhttp.Route{HandlersRaw: []json.RawMessage{handlerJSON("license", gate), handlerJSON("reverse_proxy", upstream)}}
	return embeddedCaddy{
		name:   "proxy",
		listen: listen,
		server: &caddyhttp.Server{Routes: caddyhttp.RouteList{route}},
		app:    licenseApp{DataDir: o.dataDir},
	}.run(func() error { return o.announce(cmd, listen, target, key) })
}

func (o *proxyOptions) announce(cmd *cobra.Command, listen *net.TCPAddr, target, key string) error {
	url := shellQuote(localURL(listen))
	cmdline.Note(cmd, "Listening on %s, in front of %s. Ctrl-C stops it.", listen, target)
	if !listen.IP.IsLoopback() {
		cmdline.Note(cmd, "Warning: other machines can connect, and keys cross the network unencrypted.")
	}
	cmdline.Note(cmd, "\nThis request carries a key that works for %d days:\n", demoDays)
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "curl -H \"Authorization: Bearer %s\" %s\n", key, url)
	cmdline.Note(cmd, "\nWithout it, `curl -i %s` is denied. To make more keys:\n", url)
	cmdline.Note(cmd, "%s issue --key %s --product %s\n",
		cmd.Parent().CommandPath(), shellQuote(filepath.Join(o.dataDir, keysat.PrivateKeyFile)), demoProduct)
	return err
}

// loadOrCreateIssuer returns the issuer key in dir, which it makes on first use.
func loadOrCreateIssuer(dir string) (ed25519.PrivateKey, error) {
	path := filepath.Join(dir, keysat.PrivateKeyFile)
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return keyfile.Issuer(path)
	}
	issuer, err := keysat.CreateIssuer(dir)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%w; put its %s back, or choose another --data-dir", err, keysat.PrivateKeyFile)
	}
	return issuer, err
}

func demoKey(issuer ed25519.PrivateKey) (string, error) {
	product, err := keysat.ProductID(demoProduct)
	if err != nil {
		return "", err
	}
	now := time.Now()
	return keysat.Issue(issuer, keysat.Terms{ID: uuid.New(), Product: product, IssuedAt: now, ExpiresAt: now.AddDate(0, 0, demoDays)})
}

// shellQuote quotes text if a shell would not take it as one plain word.
func shellQuote(text string) string {
	if !strings.ContainsAny(text, " \t\n\"'`$&|;<>()[]{}*?!#") {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// localURL is where a client on this machine reaches listen.
func localURL(listen *net.TCPAddr) string {
	reach := *listen
	if reach.IP.IsUnspecified() {
		reach.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + reach.String() + "/"
}
