package keyring

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// normalizeBaseURL returns what goes before a route's path. Its errors do not
// quote the URL, which may hold a secret.
func normalizeBaseURL(p llm.Provider, raw string) (string, error) {
	if raw == "" {
		return p.DefaultBaseURL(), nil
	}
	const maxLength = 2048
	u, err := url.Parse(raw)
	switch {
	case len(raw) > maxLength:
		return "", errors.New("the base URL is longer than 2048 bytes")
	case err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http":
		return "", errors.New("the base URL must look like https://host[:port][/path]")
	case u.User != nil || strings.ContainsAny(raw, "?#"):
		return "", errors.New("the base URL must have no user name, password, query or fragment")
	case u.Scheme == "http" && !isLoopback(u.Hostname()):
		return "", errors.New("the base URL must use https: plain http is only for localhost, 127.0.0.0/8 and [::1]")
	}
	path := strings.TrimRight(u.EscapedPath(), "/")
	if p == llm.Google {
		path = strings.TrimSuffix(path, "/v1beta")
	}
	origin := url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host)}
	return origin.String() + strings.TrimSuffix(path, "/v1"), nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

func newTransport() *http.Transport {
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment, // never for loopback, so it sees only TLS
		DialContext:            dial,
		TLSClientConfig:        &tls.Config{MinVersion: tls.VersionTLS12},
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
		DisableCompression:     true,
		TLSHandshakeTimeout:    10 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    256,
		IdleConnTimeout:        90 * time.Second,
	}
}

// dial does not trust the resolver that localhost is this machine.
func dial(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: 10 * time.Second}
	if strings.HasPrefix(address, "localhost:") {
		dialer.Control = func(_, resolved string, _ syscall.RawConn) error {
			if to, err := netip.ParseAddrPort(resolved); err != nil || !to.Addr().IsLoopback() {
				return errors.New("localhost does not resolve to a loopback address")
			}
			return nil
		}
	}
	return dialer.DialContext(ctx, network, address)
}
