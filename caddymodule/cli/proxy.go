package cli

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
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

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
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

type registrySource struct {
	Products []string `json:"products"`
}

type consoleHandler struct {
	Token string `json:"token"`
}

func proxyCommand() *cobra.Command {
	var o proxyOptions
	cmd := &cobra.Command{
		Use:   "proxy [--to <upstream>] [--listen <addr>] [--data-dir <dir>]",
		Short: "Runs a working license gateway with no configuration",
		Long: `Guards an upstream with license keys for the product "demo", and prints a curl
command that carries one. With no --to it guards a page that echoes the request.

It also prints a link to a console, which only this machine can reach, and the
"license create" command that makes customers. Its admin endpoint is a socket
that only this user can open.

Customers and an issuer key are kept in the data directory, so keys outlive a
restart. It serves plain HTTP, and leaves Caddy's saved configuration alone.`,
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
	demo := demoGateway{listen: listen, target: target, dataDir: o.dataDir, token: rand.Text()}
	return demo.run(cmd, upstream)
}

// A demoGateway is what `license proxy` runs.
type demoGateway struct {
	listen, console *net.TCPAddr
	target, dataDir string
	// token is the console's.
	token string
	admin server
	// issuer is nil if its file has been taken away.
	issuer ed25519.PrivateKey
}

func (d *demoGateway) run(cmd *cobra.Command, upstream *reverseproxy.Handler) error {
	publicKey, err := d.loadOrCreateIssuer()
	if err != nil {
		return fmt.Errorf("the issuer key: %w", err)
	}
	socket, cleanUp, err := adminSocket(d.dataDir)
	if err != nil {
		return err
	}
	defer cleanUp()
	caddy.OnExit(func(context.Context) { cleanUp() })
	d.admin.address = "unix/" + socket
	for d.console == nil || d.console.Port == d.listen.Port {
		if d.console, err = probeAddress("127.0.0.1:0"); err != nil {
			return fmt.Errorf("a port for the console: %w", err)
		}
	}
	products := []string{demoProduct}
	gate := licenseHandler{Registry: []registrySource{{products}}, Keysat: []keysatSource{{PublicKeys: []string{publicKey}, Products: products}}}
	return embeddedCaddy{
		name:   "proxy",
		listen: d.listen,
		server: serverOf(handlerJSON("license", gate), handlerJSON("reverse_proxy", upstream)),
		others: map[string]*caddyhttp.Server{d.console.String(): serverOf(handlerJSON("license_console", consoleHandler{d.token}))},
		app:    licenseApp{DataDir: d.dataDir},
		admin:  d.admin.address,
	}.run(func() error { return d.announce(cmd) })
}

func serverOf(handlers ...json.RawMessage) *caddyhttp.Server {
	return &caddyhttp.Server{Routes: caddyhttp.RouteList{{HandlersRaw: handlers}}}
}

// adminSocket returns a path for the admin endpoint. That has no login, so a port would be open to every user of the machine.
func adminSocket(dataDir string) (path string, cleanUp func(), err error) {
	const maxSocketPath = 100 // some systems allow 104 bytes
	path = filepath.Join(dataDir, "admin.sock")
	if len(path) > maxSocketPath || strings.ContainsAny(path, "|{}") { // which mean something else in an address
		dir, err := os.MkdirTemp("", "tollgate-")
		if err != nil {
			return "", nil, fmt.Errorf("a place for the admin socket: %w", err)
		}
		return filepath.Join(dir, "admin.sock"), func() { _ = os.RemoveAll(dir) }, nil
	}
	// Caddy would take the socket from the proxy that has it.
	if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
		return "", nil, fmt.Errorf("a proxy is running on %s; to run a second one, give it its own --data-dir", dataDir)
	}
	return path, func() {}, nil
}

func (d *demoGateway) announce(cmd *cobra.Command) error {
	key, err := d.firstKey()
	if err != nil {
		return err
	}
	url, license := shellQuote(localURL(d.listen)), cmd.Parent().CommandPath()
	cmdline.Note(cmd, "Listening on %s, in front of %s. Ctrl-C stops it.", d.listen, d.target)
	if !d.listen.IP.IsLoopback() {
		cmdline.Note(cmd, "Warning: other machines can connect, and keys cross the network unencrypted.")
	}
	cmdline.Note(cmd, "\nThis request carries a key that works for %d days:\n", demoDays)
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "curl -H \"Authorization: Bearer %s\" %s\n", key, url)
	cmdline.Note(cmd, "\nWithout it, `curl -i %s` is denied. To make a customer and a key, in another terminal:\n", url)
	cmdline.Note(cmd, "%s create --address %s --email ann@example.com --quota '100 month'", license, shellQuote(d.admin.address))
	cmdline.Note(cmd, "\n`list`, `show`, `set` and `suspend` take the same --address. The console does all that too:\n")
	cmdline.Note(cmd, "%s#token=%s\n", localURL(d.console), d.token)
	if d.issuer != nil {
		cmdline.Note(cmd, "To sign a key that needs no record on the gateway:\n")
		cmdline.Note(cmd, "%s issue --key %s --product %s\n", license, shellQuote(filepath.Join(d.dataDir, keysat.PrivateKeyFile)), demoProduct)
	}
	return err
}

func (d *demoGateway) firstKey() (string, error) {
	if d.issuer != nil {
		return demoKey(d.issuer)
	}
	terms := customers.Terms{Name: customers.To("Demo"), ExpiresAt: customers.To(fmt.Sprint(demoDays, "d"))}
	key, err := ask(&d.admin, customers.CreateCall, customers.NewLicense{Terms: terms})
	return key.Key, err
}

// loadOrCreateIssuer makes the issuer key on first use, and returns the public key as the keysat source takes it.
func (d *demoGateway) loadOrCreateIssuer() (publicKey string, err error) {
	exists := func(path string) bool {
		_, err := os.Lstat(path)
		return !errors.Is(err, fs.ErrNotExist)
	}
	switch private, public := filepath.Join(d.dataDir, keysat.PrivateKeyFile), filepath.Join(d.dataDir, keysat.PublicKeyFile); {
	case exists(private):
		d.issuer, err = keyfile.Issuer(private)
	case exists(public): // the keys that it has signed go on working
		_, err := keyfile.Public(public)
		return public, err
	default:
		d.issuer, err = keysat.CreateIssuer(d.dataDir)
	}
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(d.issuer.Public().(ed25519.PublicKey)), nil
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
