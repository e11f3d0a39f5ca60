package handover

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// socketsVariable is the environment variable in which the new program gets a [bequest].
const socketsVariable = "TOLLGATE_SOCKETS"

const format = 1

type bequest struct {
	Format      int       `json:"format"`
	Descriptors []uintptr `json:"descriptors"`
	// FellBack is set for the old program, which runs again if the new one cannot.
	FellBack bool `json:"fell_back,omitempty"`
}

var received bequest

// FellBack reports whether this program runs because an upgrade could not run the new one.
func FellBack() bool { return received.FellBack }

// Caddy lets no module make the listeners of its own networks. So an address that has an
// inherited socket is given a network with this ending, until the servers have started.
const inheritedNetwork = "-inherited"

// inherited has the sockets that no server has claimed yet.
var inherited struct {
	sync.Mutex
	listeners []net.Listener
}

func init() {
	for _, network := range []string{"tcp", "tcp4", "tcp6", "unix"} {
		caddy.RegisterNetwork(network+inheritedNetwork, listen)
		if version, ok := strings.CutPrefix(network, "tcp"); ok {
			caddyhttp.RegisterNetworkHTTP3(network+inheritedNetwork, "udp"+version)
		}
	}
	if json.Unmarshal([]byte(os.Getenv(socketsVariable)), &received) != nil || received.Format != format {
		return
	}
	_ = os.Unsetenv(socketsVariable)
	for _, descriptor := range received.Descriptors {
		file := os.NewFile(descriptor, "an inherited socket")
		if listener, err := net.FileListener(file); err == nil { // or else the server makes its own
			inherited.listeners = append(inherited.listeners, listener)
		}
		_ = file.Close()
	}
	go closeUnclaimed()
}

// closeUnclaimed is for the ports that the configuration no longer has, where clients would wait for ever.
func closeUnclaimed() {
	for caddy.ActiveContext().Context == nil {
		time.Sleep(10 * time.Millisecond)
	}
	inherited.Lock()
	defer inherited.Unlock()
	for _, listener := range inherited.listeners {
		_ = listener.Close()
	}
	inherited.listeners = nil
}

// Addresses are those of one configuration's servers. Between [Addresses.Attach] and
// [Addresses.Restore], each that has an inherited socket is not as it was configured.
type Addresses struct {
	attached bool
	// other has, for each address that has been changed, the text that is not in its place.
	other map[*string]string
}

// Attach prepares the servers of an app that has not started, for this upgrade and the next.
// A second call does nothing.
func (a *Addresses) Attach(app *caddyhttp.App) {
	if a.attached {
		return
	}
	a.attached, a.other = true, map[*string]string{}
	for _, server := range app.Servers {
		server.RegisterConnState(connections.onState)
		for i, text := range server.Listen {
			text = caddy.NewReplacer().ReplaceKnown(text, "")
			address, err := caddy.ParseNetworkAddress(text)
			if err != nil || !slices.ContainsFunc(address.Expand(), isInherited) { // Caddy reports the error
				continue
			}
			address.Network += inheritedNetwork
			a.other[&server.Listen[i]], server.Listen[i] = text, address.String()
		}
	}
}

// AsConfigured lets read see the configured addresses. No server may be starting meanwhile.
func (a *Addresses) AsConfigured(read func()) {
	a.swap()
	defer a.swap()
	read()
}

// Restore is for when the servers have started.
func (a *Addresses) Restore() {
	a.swap()
	a.other = nil
}

func (a *Addresses) swap() {
	for place, text := range a.other {
		a.other[place], *place = *place, text
	}
}

func isInherited(address caddy.NetworkAddress) bool {
	inherited.Lock()
	defer inherited.Unlock()
	return slices.ContainsFunc(inherited.listeners, func(l net.Listener) bool { return binds(address, l.Addr()) })
}

func claim(address caddy.NetworkAddress) net.Listener {
	inherited.Lock()
	defer inherited.Unlock()
	for i, listener := range inherited.listeners {
		if binds(address, listener.Addr()) {
			inherited.listeners = slices.Delete(inherited.listeners, i, i+1)
			return listener
		}
	}
	return nil
}

// binds reports whether listening on address, which has one port, gives a socket like bound.
func binds(address caddy.NetworkAddress, bound net.Addr) bool {
	switch bound := bound.(type) {
	case *net.UnixAddr:
		path, _, _ := strings.Cut(address.Host, "|") // what follows is its mode
		return address.Network == "unix" && path == bound.Name
	case *net.TCPAddr:
		if int(address.StartPort) != bound.Port {
			return false
		}
		want, err := net.ResolveTCPAddr(address.Network, address.JoinHostPort(0))
		switch {
		case err != nil:
			return false
		case want.IP != nil && !want.IP.IsUnspecified():
			return want.IP.Equal(bound.IP)
		case address.Network == "tcp": // Go takes both families where it can
			return bound.IP.IsUnspecified()
		}
		return bound.IP.IsUnspecified() && (address.Network == "tcp4") == (bound.IP.To4() != nil)
	}
	return false
}

// listen implements [caddy.ListenerFunc].
func listen(ctx context.Context, network, host, ports string, offset uint, config net.ListenConfig) (any, error) {
	address, err := caddy.ParseNetworkAddress(caddy.JoinNetworkAddress(strings.TrimSuffix(network, inheritedNetwork), host, ports))
	if err != nil {
		return nil, err
	}
	switch listener := claim(address.At(offset)).(type) {
	case nil: // a port that the range has gained
		return address.Listen(ctx, offset, config)
	case *net.TCPListener:
		return keepAliveListener{listener, config.KeepAliveConfig}, nil
	default:
		return listener, setMode(host)
	}
}

// setMode gives a Unix socket the mode that follows its path, which the configuration may have changed.
func setMode(address string) error {
	path, octal, _ := strings.Cut(address, "|")
	if strings.HasPrefix(path, "@") { // it has no file
		return nil
	}
	mode, err := strconv.ParseUint(cmp.Or(octal, "0200"), 8, 32) // Caddy's default
	if err != nil {
		return err
	}
	return os.Chmod(path, os.FileMode(mode))
}

type keepAliveListener struct {
	*net.TCPListener
	config net.KeepAliveConfig
}

func (l keepAliveListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	_ = conn.SetKeepAliveConfig(l.config) // as package net does
	return conn, nil
}
