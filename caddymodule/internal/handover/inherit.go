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
)

// socketsVariable is the environment variable in which the new program gets a [bequest].
const socketsVariable = "TOLLGATE_SOCKETS"

const format = 1

type bequest struct {
	Format      int       `json:"format"`
	Descriptors []uintptr `json:"descriptors"`
	// Certified is the number of site names that had a certificate.
	Certified int `json:"certified,omitempty"`
	// FellBack is set for the old program, which runs again if the new one cannot.
	FellBack bool `json:"fell_back,omitempty"`
}

var received bequest

// FellBack reports whether this program runs because an upgrade could not run the new one.
func FellBack() bool { return received.FellBack }

// A socket is an inherited one. Each configuration that has its address listens on a copy.
type socket struct {
	file    *os.File
	address net.Addr
	users   int
}

var inherited struct {
	sync.Mutex
	sockets []*socket
}

// started is closed when the first configuration is in effect, and has its certificates.
// The connections that wait are accepted no sooner.
var started = make(chan struct{})

func init() {
	if json.Unmarshal([]byte(os.Getenv(socketsVariable)), &received) != nil || received.Format != format {
		return
	}
	_ = os.Unsetenv(socketsVariable)
	for _, descriptor := range received.Descriptors {
		if s := adopt(descriptor); s != nil { // or else the server makes its own
			inherited.sockets = append(inherited.sockets, s)
		}
	}
	go func(all []*socket) {
		for caddy.ActiveContext().Context == nil {
			time.Sleep(2 * time.Millisecond)
		}
		awaitCertificates(caddy.ActiveContext(), received.Certified)
		close(started)
		for _, s := range all { // on a port that the configuration no longer has, clients would wait for ever
			s.release()
		}
	}(slices.Clone(inherited.sockets))
}

// adopt returns a socket with one user, or nil if nobody could connect to it.
func adopt(descriptor uintptr) *socket {
	closeOnExec(descriptor)
	file := os.NewFile(descriptor, "an inherited socket")
	address := addressOf(file)
	if unix, ok := address.(*net.UnixAddr); ok && !isAbstract(unix.Name) {
		if _, err := os.Stat(unix.Name); err != nil {
			address = nil
		}
	}
	if address == nil {
		_ = file.Close()
		return nil
	}
	return &socket{file, address, 1}
}

// addressOf returns nil for a file that is no listening socket.
func addressOf(file *os.File) net.Addr {
	listener, err := net.FileListener(file)
	if err != nil {
		return nil
	}
	defer listener.Close()
	return listener.Addr()
}

func isAbstract(path string) bool { return strings.HasPrefix(path, "@") }

func (s *socket) release() {
	inherited.Lock()
	defer inherited.Unlock()
	if s.users--; s.users == 0 {
		_ = s.file.Close()
		inherited.sockets = slices.DeleteFunc(inherited.sockets, func(other *socket) bool { return other == s })
	}
}

// acquire returns the inherited socket of an address that has one port, or nil.
func acquire(address caddy.NetworkAddress) *socket {
	inherited.Lock()
	defer inherited.Unlock()
	for _, s := range inherited.sockets {
		if binds(address, s.address) {
			s.users++
			return s
		}
	}
	return nil
}

func isInherited(address caddy.NetworkAddress) bool {
	s := acquire(address)
	if s != nil {
		s.release()
	}
	return s != nil
}

// listen implements [caddy.ListenerFunc].
func listen(ctx context.Context, network, host, ports string, offset uint, config net.ListenConfig) (any, error) {
	address, err := caddy.ParseNetworkAddress(caddy.JoinNetworkAddress(strings.TrimSuffix(network, inheritedNetwork), host, ports))
	if err != nil {
		return nil, err
	}
	s := acquire(address.At(offset))
	if s == nil { // a port that the range has gained
		return address.Listen(ctx, offset, config)
	}
	if address.IsUnixNetwork() {
		err = setMode(host)
	}
	l := &listener{socket: s, keepAlive: config.KeepAliveConfig, closed: make(chan struct{})}
	if err == nil {
		l.Listener, err = net.FileListener(s.file)
	}
	if err != nil {
		s.release()
		return nil, err
	}
	return l, nil
}

// setMode gives a Unix socket the mode that follows its path, which the configuration may have changed.
func setMode(address string) error {
	path, octal, _ := strings.Cut(address, "|")
	if isAbstract(path) {
		return nil
	}
	mode, err := strconv.ParseUint(cmp.Or(octal, "0200"), 8, 32) // Caddy's default
	if err != nil {
		return err
	}
	return os.Chmod(path, os.FileMode(mode))
}

type listener struct {
	net.Listener
	socket    *socket
	keepAlive net.KeepAliveConfig
	closing   sync.Once
	closed    chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case <-started:
	case <-l.closed:
	}
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(l.keepAlive) // as package net does
	}
	return conn, err
}

func (l *listener) Close() error {
	defer l.closing.Do(func() {
		close(l.closed)
		l.socket.release()
	})
	return l.Listener.Close()
}
