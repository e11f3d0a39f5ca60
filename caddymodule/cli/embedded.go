package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// An embeddedCaddy is the Caddy that proxy, bridge and sidecar each run in their
// own process. It serves plain HTTP, and touches neither the
// user's saved configuration nor their certificates.
type embeddedCaddy struct {
	// name is that of the command, and of its HTTP server.
	name   string
	listen *net.TCPAddr
	server *caddyhttp.Server
	// others are more servers, by their addresses.
	others map[string]*caddyhttp.Server
	app    licenseApp
	// admin is the address of the admin endpoint. Empty turns it off.
	admin string
	// log is the default log. Nil logs warnings and errors.
	log *caddy.CustomLog
	// userModules are the ids of the modules that the user's settings configure.
	// Their provisioning errors are shown without Caddy's context, after errorPrefix.
	userModules []string
	errorPrefix string
}

// The parts of the license modules' JSON that the commands set. The modules' own
// types are out of reach, in the package that imports this one.
type (
	licenseApp struct {
		DataDir      string               `json:"data_dir"`
		ControlPlane *sidecarControlPlane `json:"control_plane,omitempty"`
	}
	licenseHandler struct {
		Registry []registrySource    `json:"registry,omitempty"`
		Keysat   []keysatSource      `json:"keysat,omitempty"`
		Biscuit  []sidecarSource     `json:"biscuit,omitempty"`
		Rate     []sidecarRate       `json:"rate,omitempty"`
		Status   map[denial.Code]int `json:"status,omitempty"`
	}
)

// run starts Caddy and calls onStart. It returns only if one of the two fails;
// otherwise a signal ends the process.
func (e embeddedCaddy) run(onStart func() error) error {
	caddy.TrapSignals()
	if err := caddy.Run(e.config()); err != nil {
		for _, id := range e.userModules {
			if _, cause, ok := strings.Cut(err.Error(), "provision "+id+": "); ok {
				return errors.New(e.errorPrefix + cause)
			}
		}
		return fmt.Errorf("%w\nTo run a second %s, give it its own --data-dir", err, e.name)
	}
	if err := onStart(); err != nil {
		return errors.Join(err, caddy.Stop())
	}
	select {}
}

func (e embeddedCaddy) config() *caddy.Config {
	servers := map[string]*caddyhttp.Server{e.name: plainHTTP(e.server, e.listen.String())}
	for address, server := range e.others {
		servers[address] = plainHTTP(server, address)
	}
	log := cmp.Or(e.log, &caddy.CustomLog{BaseLog: caddy.BaseLog{Level: "WARN"}})
	log.Exclude = append(log.Exclude, "admin")
	return &caddy.Config{
		Admin:   &caddy.AdminConfig{Disabled: e.admin == "", Listen: e.admin, Config: &caddy.ConfigSettings{Persist: new(false)}},
		Logging: &caddy.Logging{Logs: map[string]*caddy.CustomLog{caddy.DefaultLoggerName: log}},
		AppsRaw: caddy.ModuleMap{
			"license": caddyconfig.JSON(e.app, nil),
			"http": caddyconfig.JSON(caddyhttp.App{
				Servers:     servers,
				GracePeriod: caddy.Duration(5 * time.Second), // an open stream does not hold up Ctrl-C
			}, nil),
			// The http app always loads this one, which would clean up the user's certificates.
			"tls": caddyconfig.JSON(caddytls.TLS{DisableStorageClean: true, DisableStorageCheck: true}, nil),
		},
	}
}

func plainHTTP(server *caddyhttp.Server, address string) *caddyhttp.Server {
	server.Listen = []string{address}
	server.Protocols = []string{"h1", "h2c"}
	server.AutoHTTPS = &caddyhttp.AutoHTTPSConfig{Disabled: true}
	return server
}

func handlerJSON[Handler any](name string, handler Handler) json.RawMessage {
	return caddyconfig.JSONModuleObject(handler, "handler", name, nil)
}

func defaultDataDir(command string) string {
	return filepath.Join(caddy.AppDataDir(), "license-"+command)
}

// probeAddress resolves address and checks that nothing listens there. Caddy
// cannot tell: it binds with SO_REUSEPORT, and so would share the port with
// another Caddy.
func probeAddress(address string) (*net.TCPAddr, error) {
	probe, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	return probe.Addr().(*net.TCPAddr), probe.Close()
}

var barePort = regexp.MustCompile(`^\d+$`)

// parseUpstream reads an address as the reverse_proxy directive does. It also
// takes a bare port, and a URL with the slash that a browser adds.
func parseUpstream(to string) (*reverseproxy.Handler, error) {
	if barePort.MatchString(to) {
		to = "localhost:" + to
	}
	to = strings.TrimSuffix(to, "/")
	scheme, rest, isURL := strings.Cut(to, "://")
	if !isURL {
		scheme, rest = "http", to
	}
	known := scheme == "http" || scheme == "https" || scheme == "h2c"
	socket := strings.HasPrefix(to, "unix/") || strings.HasPrefix(to, "unix+h2c/")
	if !socket && (!known || rest == "" || strings.ContainsAny(rest, "/?#@{} ")) {
		return nil, errors.New("give host:port, an http, https or h2c URL with no path or user name, or unix/<socket path>")
	}
	h := new(reverseproxy.Handler)
	if err := h.UnmarshalCaddyfile(caddyfile.NewDispenser([]caddyfile.Token{{Text: "reverse_proxy"}, {Text: to}})); err != nil {
		// The error ends with a position in a Caddyfile, and there is none.
		return nil, fmt.Errorf("%s; give an address such as localhost:3000", strings.TrimSuffix(err.Error(), ", at :0"))
	}
	return h, nil
}

// freeAddress is [probeAddress] for --listen, which may be a bare port or a URL.
func freeAddress(address string) (*net.TCPAddr, error) {
	if barePort.MatchString(address) {
		address = "127.0.0.1:" + address
	}
	listen, err := probeAddress(strings.TrimSuffix(strings.TrimPrefix(address, "http://"), "/"))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is already in use; stop what listens there, or choose another port with --listen", address)
	} else if err != nil {
		return nil, fmt.Errorf("--listen: %w; give a free host:port, such as 127.0.0.1:8081", err)
	}
	return listen, nil
}

func proxiesToItself(h *reverseproxy.Handler, listen *net.TCPAddr) bool {
	host, port, err := net.SplitHostPort(h.Upstreams[0].Dial)
	if err != nil || port != strconv.Itoa(listen.Port) {
		return false
	}
	ip := net.ParseIP(host)
	if host == "" || strings.EqualFold(host, "localhost") {
		ip = net.IPv4(127, 0, 0, 1)
	}
	return ip.Equal(listen.IP) || ip.IsLoopback() && listen.IP.IsUnspecified()
}
