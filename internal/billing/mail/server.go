package mail

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// A Server is an SMTP server that takes mail for any address.
type Server struct {
	// StartTLS is set if a connection that begins in the clear must turn to TLS.
	StartTLS bool
	// Roots is nil for the system's.
	Roots *x509.CertPool

	// implicitTLS is set for smtps.
	implicitTLS    bool
	host, port     string
	user, password string
}

var errURL = errors.New("want a URL such as smtp://user:password@mail.example.com:587 or smtps://user:password@mail.example.com")

// ParseServer reads a URL, and requires STARTTLS unless its host is this machine. In
// a user or a password only % needs escaping, and in a user a colon. No error quotes the URL.
func ParseServer(address string) (*Server, error) {
	scheme, rest, _ := strings.Cut(address, "://")
	at := strings.LastIndexByte(rest, '@')
	hostPort := strings.TrimSuffix(rest[at+1:], "/")
	u, err := url.Parse(scheme + "://" + hostPort)
	if err != nil || u.Scheme != "smtp" && u.Scheme != "smtps" || u.Hostname() == "" || u.Host != hostPort {
		return nil, errURL
	}
	s := &Server{implicitTLS: u.Scheme == "smtps", host: u.Hostname(), port: cmp.Or(u.Port(), "587")}
	if s.implicitTLS {
		s.port = cmp.Or(u.Port(), "465")
	}
	if port, err := strconv.ParseUint(s.port, 10, 16); err != nil || port == 0 {
		return nil, errors.New("the URL's port must be from 1 to 65535")
	}
	s.StartTLS = !s.implicitTLS && !s.Loopback()
	if at < 0 {
		return s, nil
	}
	user, password, _ := strings.Cut(rest[:at], ":")
	var userErr, passwordErr error
	s.user, userErr = url.PathUnescape(user)
	s.password, passwordErr = url.PathUnescape(password)
	switch {
	case userErr != nil || passwordErr != nil:
		return nil, errors.New("write a % in the URL's user or password as %25")
	case s.user == "" || s.password == "":
		return nil, errors.New("give the URL both a user and a password, or neither")
	}
	return s, nil
}

// Loopback reports whether the server is on this machine.
func (s *Server) Loopback() bool {
	ip, _ := netip.ParseAddr(s.host)
	return ip.IsLoopback() || strings.EqualFold(s.host, "localhost")
}

// ImplicitTLS reports whether the URL starts with smtps.
func (s *Server) ImplicitTLS() bool { return s.implicitTLS }

// Encrypted reports whether mail goes only over TLS.
func (s *Server) Encrypted() bool { return s.implicitTLS || s.StartTLS }

// String returns the URL without its user and password.
func (s *Server) String() string {
	if s.implicitTLS {
		return "smtps://" + net.JoinHostPort(s.host, s.port)
	}
	return "smtp://" + net.JoinHostPort(s.host, s.port)
}

func (s *Server) tlsConfig() *tls.Config {
	return &tls.Config{ServerName: s.host, RootCAs: s.Roots, MinVersion: tls.VersionTLS12}
}
