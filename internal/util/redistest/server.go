// Package redistest starts real Redis processes for a test, on free loopback
// ports, and ends them with the test. Start from [Start], [StartTLS],
// [StartSentinels] or [StartCluster]. Each skips the test if Redis is not
// installed, and under -short.
package redistest

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

func init() { logging.Disable() }

// A Server is one redis-server. Its methods are for the test's own goroutine.
type Server struct {
	// Addr is the host and port, and URL is what a gateway is given.
	Addr, URL string
	// Client is logged in, and stays usable through restarts.
	Client *redis.Client
	// CA and Key are the files of a server from [StartTLS]. A client can prove
	// itself with the same pair.
	CA, Key string

	t       testing.TB
	dir     string
	args    []string
	options redis.Options
	process *os.Process
	exited  chan struct{}
}

// Start runs a server that appends each write to a file and evicts nothing.
// args are further arguments of redis-server, and override those settings. With
// "--requirepass", "secret" among them, URL and Client use the password.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return start(t, nil, "", func(port string) []string { return append([]string{"--port", port}, args...) })
}

// start tries several ports, since another process may take one that was free.
func start(t testing.TB, secure *tls.Config, config string, args func(port string) []string) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no Redis")
	}
	if _, err := exec.LookPath("redis-server"); err != nil {
		t.Skip("redis-server is missing; install it, as with `apt-get install redis-server` or `brew install redis`")
	}
	for tries := 1; ; tries++ {
		port := freePort()
		s := &Server{t: t, dir: t.TempDir(), Addr: net.JoinHostPort("127.0.0.1", port), args: args(port)}
		s.options = redis.Options{
			Addr: s.Addr, TLSConfig: secure, Protocol: 2, DisableIdentity: true, ReadTimeout: 30 * time.Second, DialerRetries: 1,
			MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		}
		u := url.URL{Scheme: "redis", Host: s.Addr}
		if secure != nil {
			u.Scheme = "rediss"
		}
		if i := slices.Index(s.args, "--requirepass"); i >= 0 {
			s.options.Password = s.args[i+1]
			u.User = url.UserPassword("", s.options.Password)
		}
		s.URL = u.String()
		settings := "bind 127.0.0.1\nsave \"\"\nappendonly yes\nappendfsync no\nrepl-diskless-sync-delay 0\nlogfile redis.log\n"
		s.check(os.WriteFile(filepath.Join(s.dir, "redis.conf"), []byte(settings+config), 0o600))
		t.Cleanup(s.Stop)
		if err := s.run(); err == nil {
			s.Client = s.newClient()
			t.Cleanup(func() { s.Client.Close() })
			return s
		} else if tries == 3 {
			t.Fatal(err)
		}
	}
}

func (s *Server) newClient() *redis.Client {
	options := s.options
	return redis.NewClient(&options)
}

func (s *Server) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "redis.log")) // absent at first
	return string(text)
}

// run connects only once the process has said that the port is its own.
func (s *Server) run() error {
	os.Remove(filepath.Join(s.dir, "redis.log"))
	var output strings.Builder
	cmd := exec.Command("redis-server", append([]string{filepath.Join(s.dir, "redis.conf")}, s.args...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.dir, &output, &output, endWithParent()
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // it is ended by a signal
		close(exited)
	}()
	for deadline := time.After(waitTimeout); ; {
		select {
		case <-exited:
			return fmt.Errorf("redis-server has exited:\n%s%s", output.String(), s.log())
		case <-deadline:
			s.Stop()
			return fmt.Errorf("redis-server does not start:\n%s", s.log())
		case <-time.After(5 * time.Millisecond):
		}
		if log := strings.ToLower(s.log()); strings.Contains(log, "ready to accept connections") || strings.Contains(log, "sentinel id is") {
			return nil
		}
	}
}

// Stop kills the server, if it runs. Every write that it has answered is kept.
func (s *Server) Stop() {
	if s.process == nil {
		return
	}
	if err := s.process.Kill(); !errors.Is(err, os.ErrProcessDone) {
		s.check(err)
	}
	<-s.exited
}

// Restart stops the server, if it runs, and starts it on its port with its data.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	s.check(s.run())
}

// RestartEmpty is [Server.Restart] with the data lost.
func (s *Server) RestartEmpty() {
	s.t.Helper()
	s.Stop()
	for _, name := range []string{"appendonlydir", "appendonly.aof", "dump.rdb"} {
		s.check(os.RemoveAll(filepath.Join(s.dir, name)))
	}
	s.Restart()
}

// Commands returns how many commands the server has run, those inside scripts
// included and INFO left out.
func (s *Server) Commands() (total int64) {
	s.t.Helper()
	stats, err := s.Client.Info(context.Background(), "commandstats").Result()
	s.check(err)
	for line := range strings.Lines(stats) {
		var calls int64
		if name, rest, ok := strings.Cut(line, ":"); ok && name != "cmdstat_info" {
			_, err := fmt.Sscanf(rest, "calls=%d", &calls)
			s.check(err)
		}
		total += calls
	}
	return total
}

// CPU returns the processor time that the server has used.
func (s *Server) CPU() (total time.Duration) {
	s.t.Helper()
	info, err := s.Client.InfoMap(context.Background(), "cpu").Result()
	s.check(err)
	for _, name := range []string{"used_cpu_sys", "used_cpu_user"} {
		used, err := time.ParseDuration(info["CPU"][name] + "s")
		s.check(err)
		total += used
	}
	return total
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// waitTimeout only ends a test that would otherwise hang.
const waitTimeout = time.Minute

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitTimeout); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func freePort() string { return portOf(testport.Address()) }

func portOf(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }
