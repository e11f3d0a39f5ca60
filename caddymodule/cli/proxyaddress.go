package cli

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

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
		// The error ends with a place in a Caddyfile, and there is none.
		return nil, fmt.Errorf("%s; give an address such as localhost:3000", strings.TrimSuffix(err.Error(), ", at :0"))
	}
	return h, nil
}

// freeAddress resolves address and checks that nothing listens there. Caddy
// cannot tell: it binds with SO_REUSEPORT, and so would share the port with
// another Caddy.
func freeAddress(address string) (*net.TCPAddr, error) {
	if barePort.MatchString(address) {
		address = "127.0.0.1:" + address
	}
	probe, err := net.Listen("tcp", strings.TrimSuffix(strings.TrimPrefix(address, "http://"), "/"))
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is already in use; stop what listens there, or choose another port with --listen", address)
	} else if err != nil {
		return nil, fmt.Errorf("--listen: %w; give a free host:port, such as 127.0.0.1:8081", err)
	}
	return probe.Addr().(*net.TCPAddr), probe.Close()
}

func dialsItself(h *reverseproxy.Handler, listen *net.TCPAddr) bool {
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

// localURL is where a client on this machine reaches listen.
func localURL(listen *net.TCPAddr) string {
	reach := *listen
	if reach.IP.IsUnspecified() {
		reach.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + reach.String() + "/"
}
