package speed

import (
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

var binaryFlag = flag.String("binary", "", "the tollgate `program` to measure; default: built from this checkout")

// tollgate returns the path of the program under test.
var tollgate = sync.OnceValue(func() string {
	if *binaryFlag != "" {
		return must(filepath.Abs(*binaryFlag))
	}
	path := filepath.Join(scratch, "tollgate")
	if out, err := exec.Command("go", "build", "-o", path, "../../cmd/tollgate").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("building tollgate: %v\n%s", err, out))
	}
	return path
})

// scratch holds the files that all benchmarks share.
var scratch string

func TestMain(m *testing.M) {
	scratch = must(os.MkdirTemp("", "tollgate-speed"))
	defer os.RemoveAll(scratch)
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// installed returns the path of a program from Debian's package of that name.
func installed(b *testing.B, program string) string {
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	b.Skipf("install %s: apt-get install wrk nginx haproxy redis-server", program)
	return ""
}

// A server is a process that listens on one address, until the benchmark ends.
type server struct {
	b            *testing.B
	dir, address string
	// env is added to the program's environment.
	env []string
	cmd *exec.Cmd
}

func newServer(b *testing.B) *server {
	s := &server{b: b, dir: b.TempDir(), address: testport.Address()}
	b.Cleanup(func() { s.stop(syscall.SIGKILL) })
	return s
}

func (s *server) write(name, text string) string {
	path := filepath.Join(s.dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		s.b.Fatal(err)
	}
	return path
}

// run starts the program, and returns once it listens.
func (s *server) run(program string, args ...string) {
	log := must(os.Create(filepath.Join(s.dir, "log")))
	defer log.Close()
	s.cmd = exec.Command(program, args...)
	s.cmd.Dir, s.cmd.Stdout, s.cmd.Stderr = s.dir, log, log
	s.cmd.Env = append(os.Environ(), "HOME="+s.dir, "XDG_DATA_HOME="+s.dir, "XDG_CONFIG_HOME="+s.dir)
	s.cmd.Env = append(s.cmd.Env, s.env...)
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := s.cmd.Start(); err != nil {
		s.b.Fatal(err)
	}
	for began := time.Now(); time.Since(began) < time.Minute; time.Sleep(5 * time.Millisecond) {
		if conn, err := net.Dial("tcp", s.address); err == nil {
			conn.Close()
			return
		}
	}
	s.b.Fatalf("%s does not listen:\n%s", program, s.log())
}

func (s *server) log() []byte { return must(os.ReadFile(filepath.Join(s.dir, "log"))) }

func (s *server) stop(signal syscall.Signal) {
	if s.cmd != nil && s.cmd.Process != nil {
		_ = s.cmd.Process.Signal(signal) // it may have ended
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// cpu returns the processor time that all of the server's threads have used.
func (s *server) cpu() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(int32(^s.cmd.Process.Pid<<3|2), &t); err != nil { // as clock_getcpuclockid makes it
		s.b.Fatalf("%v\n%s", err, s.log())
	}
	return time.Duration(t.Nano())
}

// startNginx is the upstream. At /auth it is also the cheapest service that
// forward_auth could ask.
func startNginx(b *testing.B) *server {
	s := newServer(b)
	s.runNginx(fmt.Sprintf(`server {
		listen %s;
		location / { default_type application/json; return 200 '{"status":"ok"}'; }
		location /auth { return 204; }
	}`, s.address))
	return s
}

// startHAProxy proxies to upstream, and verifies RS256 tokens if it has a public key.
func startHAProxy(b *testing.B, upstream *server, publicKey string) *server {
	s, rule := newServer(b), ""
	if publicKey != "" {
		rule = fmt.Sprintf(`http-request deny unless { http_auth_bearer,jwt_verify(RS256,"%s") -m int 1 }`, s.write("key.pem", publicKey))
	}
	s.run(installed(b, "haproxy"), "-db", "-f", s.write("haproxy.cfg", fmt.Sprintf(`
global
	maxconn 1000
listen api
	mode http
	bind %s
	timeout client 1m
	timeout server 1m
	timeout connect 1m
	http-reuse always
	%s
	server upstream %s
`, s.address, rule, upstream.address)))
	return s
}
