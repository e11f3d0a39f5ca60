package handover

import (
	"net"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Caddy lets no module make the listeners of its own networks. So an address that has an
// inherited socket is given a network with this ending, until the servers have started.
const inheritedNetwork = "-inherited"

func init() {
	for _, network := range []string{"tcp", "tcp4", "tcp6", "unix"} {
		caddy.RegisterNetwork(network+inheritedNetwork, listen)
		if version, ok := strings.CutPrefix(network, "tcp"); ok {
			caddyhttp.RegisterNetworkHTTP3(network+inheritedNetwork, "udp"+version)
		}
	}
}

// Addresses are those of one configuration's servers. Between [Addresses.Attach] and
// [Addresses.Restore], each that has an inherited socket is not as it was configured.
type Addresses struct {
	attached, inherits bool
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
			a.inherits = true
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

// Restore is for when the servers have started, or never will.
func (a *Addresses) Restore() {
	a.swap()
	a.other = nil
}

func (a *Addresses) swap() {
	for place, text := range a.other {
		a.other[place], *place = *place, text
	}
}

// StayOpen reports whether next listens on all that app does, although Caddy, which does not
// count the users of an inherited socket, takes one for closing. Either may be nil.
func (a *Addresses) StayOpen(app, next *caddyhttp.App) bool {
	if !a.inherits || app == nil || next == nil {
		return false
	}
	kept := map[string]bool{}
	for _, server := range next.Servers {
		for _, address := range server.Listen {
			kept[address] = true
		}
	}
	for _, server := range app.Servers {
		if slices.ContainsFunc(server.Listen, func(address string) bool { return !kept[address] }) {
			return false
		}
	}
	return true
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
