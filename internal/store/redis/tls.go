package redis

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
)

// A tlsDialer connects to the hosts of a URL, and to those that they announce. A
// hosted cluster announces IP addresses, while its certificates have only the name
// in the URL. So an announced host may prove either its own name or one of the URL's.
type tlsDialer struct {
	config     *tls.Config
	configured []string
}

func (d tlsDialer) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	config := d.config
	if !slices.Contains(d.configured, addr) {
		config = d.configFor(hostOf(addr))
	}
	dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: config}
	return dialer.DialContext(ctx, network, addr)
}

func (d tlsDialer) configFor(announced string) *tls.Config {
	config := d.config.Clone()
	if net.ParseIP(announced) != nil { // which cannot be sent as the server's name
		config.ServerName = hostOf(d.configured[0])
	}
	config.InsecureSkipVerify = true // the built-in check takes only one name
	config.VerifyConnection = func(state tls.ConnectionState) error { return d.verify(state.PeerCertificates, announced) }
	return config
}

func (d tlsDialer) verify(chain []*x509.Certificate, announced string) error {
	leaf := chain[0] // crypto/tls has refused an empty chain
	options := x509.VerifyOptions{DNSName: announced, Roots: d.config.RootCAs, Intermediates: x509.NewCertPool()}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	for _, addr := range d.configured {
		// An empty name would turn the check of names off.
		if options.DNSName == "" || leaf.VerifyHostname(hostOf(addr)) == nil {
			options.DNSName = hostOf(addr)
		}
	}
	_, err := leaf.Verify(options)
	return err
}

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr) // the dial reports a bad address
	return host
}
