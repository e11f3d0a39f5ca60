// Package smtptest starts a real SMTP server, aiosmtpd, on a free loopback port, and
// reads what it has received. The server relays nothing, and ends with the test.
// Start from [Start], which skips the test if aiosmtpd is not installed, and under -short.
package smtptest

import (
	"bufio"
	_ "embed" // for the server's script
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

//go:embed server.py
var script string

// Security is how a server's connections are encrypted.
type Security string

// The kinds of [Security]. A server with StartTLS takes no mail without it.
const (
	Plain    Security = ""
	StartTLS Security = "starttls"
	TLS      Security = "tls"
)

// Options is a server's settings. With none, it takes any mail in the clear.
type Options struct {
	Security Security
	// User, if set, must log in with Password.
	User, Password string
	// WithoutMechanisms has those of PLAIN and LOGIN that are not offered.
	WithoutMechanisms []string
	// ASCIIOnly leaves out SMTPUTF8.
	ASCIIOnly bool
}

// A Server is one process. Its methods are for the test's own goroutine.
type Server struct {
	// Addr is the host and port. URL is what a gateway is given, with the user and password.
	Addr, URL string
	// CA is the file of the server's certificate, which is its own authority.
	CA string

	t       testing.TB
	options Options
	dir     string
	key     string
	replies map[string]string
	stop    func()
}

// findPython returns one that has aiosmtpd, or "". The first on the PATH may not be the system's.
var findPython = sync.OnceValue(func() string {
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", "import aiosmtpd").Run() == nil {
			return python
		}
	}
	return ""
})

// Start runs a server.
func Start(t testing.TB, options Options) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no SMTP server")
	}
	if findPython() == "" {
		t.Skip("aiosmtpd is missing; install it, as with `apt-get install python3-aiosmtpd` or `pip install aiosmtpd`")
	}
	s := &Server{t: t, options: options, dir: t.TempDir(), replies: map[string]string{}, stop: func() {}}
	s.CA, s.key = redistest.NewCertificate(t, "127.0.0.1").Files()
	s.write("replies.json", []byte("{}"))
	s.write("mails.jsonl", nil)
	t.Cleanup(s.Stop)
	var err error
	for range 3 { // another process may take a port that was free
		s.Addr = testport.Address()
		if err = s.run(); err == nil {
			break
		}
	}
	s.check(err)
	u := url.URL{Scheme: "smtp", Host: s.Addr}
	if options.Security == TLS {
		u.Scheme = "smtps"
	}
	if options.User != "" {
		u.User = url.UserPassword(options.User, options.Password)
	}
	s.URL = u.String()
	return s
}

func (s *Server) run() error {
	_, port, _ := net.SplitHostPort(s.Addr)
	settings, err := json.Marshal(struct {
		Options
		Port, Certificate, Key string
	}{s.options, port, s.CA, s.key})
	s.check(err)
	var stderr strings.Builder
	cmd := exec.Command(findPython(), "-c", script, string(settings))
	cmd.Dir = s.dir
	cmd.Stderr = &stderr
	_, err = cmd.StdinPipe() // it closes when the test's process ends, which ends the server
	s.check(err)
	stdout, err := cmd.StdoutPipe()
	s.check(err)
	s.check(cmd.Start())
	s.stop = sync.OnceFunc(func() {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	})
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); strings.TrimSpace(line) != "ready" {
		s.stop()
		return fmt.Errorf("aiosmtpd did not start: %s", &stderr)
	}
	return nil
}

// Stop kills the server. What it has received stays readable.
func (s *Server) Stop() { s.stop() }

// Restart runs the server again, on the same port.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	s.check(s.run())
}

// Reply has the server answer a command with reply, such as "550 5.1.1 no such user", or as
// usual if that is "". command is "MAIL", "RCPT <address>" with no brackets, or "DATA" for a mail's end.
func (s *Server) Reply(command, reply string) {
	s.t.Helper()
	s.replies[command] = reply
	text, err := json.Marshal(s.replies)
	s.check(err)
	s.write("replies.new", text)
	s.check(os.Rename(filepath.Join(s.dir, "replies.new"), filepath.Join(s.dir, "replies.json")))
}

func (s *Server) write(name string, content []byte) {
	s.t.Helper()
	s.check(os.WriteFile(filepath.Join(s.dir, name), content, 0o600))
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}
