package integration

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/checkout"
	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

// A process is a program that a test has started. It ends with the test.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// A logBuffer gathers what processes print.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func (b *logBuffer) count(text string) int { return strings.Count(b.String(), text) }

func (b *logBuffer) has(text string) bool { return b.count(text) > 0 }

// newLog fails the test on a data race or a panic, and is shown if the test fails.
func newLog(t *testing.T) *logBuffer {
	log := new(logBuffer)
	t.Cleanup(func() {
		for _, report := range races(log.String()) {
			t.Errorf("a process met a data race:%s", report)
		}
		if log.has("panic") {
			t.Error("a process panicked")
		}
		if text := log.String(); t.Failed() {
			t.Logf("output:\n%s", text[max(0, len(text)-6000):])
		}
	})
	return log
}

func spawn(t *testing.T, cmd *exec.Cmd, log *logBuffer) *process {
	t.Helper()
	cmd.Stdout, cmd.Stderr = log, log
	check(t, cmd.Start())
	p := &process{cmd, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // tests kill processes on purpose
		close(p.exited)
	}()
	t.Cleanup(p.kill)
	return p
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // it may have ended

func (p *process) kill() { p.signal(syscall.SIGKILL); <-p.exited }

func (p *process) terminate() { p.signal(syscall.SIGTERM); <-p.exited }

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// command prepares one of the programs under test, with dir as its home.
func command(ctx context.Context, dir, program string, args ...string) *exec.Cmd {
	if err := checkout.Depend(); err != nil {
		panic(err)
	}
	cmd := exec.CommandContext(ctx, filepath.Join(binDir, program), args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "HOME="+dir, "XDG_DATA_HOME="+dir, "XDG_CONFIG_HOME="+dir,
		"CADDY_ADMIN=unix/"+filepath.Join(dir, "admin.sock"), // so that no command reaches another Caddy
		"CANARY="+envCanary, "GORACE=atexit_sleep_ms=0")
	cmd.Env = append(cmd.Env, stripetest.OfflineEnv()...)
	return cmd
}

// envCanary is in the environment of every process, and must never come out.
const envCanary = "canary-from-the-environment"

// shortTempDir leaves room in a path for a Unix socket's name.
func shortTempDir(t *testing.T) string {
	dir := must(os.MkdirTemp("", "tg")) //nolint:usetesting // t.TempDir is too long
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// freeAddress returns a loopback address that no other test is given.
func freeAddress() string { return testport.Address() }
