package stripetest

import (
	"debug/buildinfo"
	"go/build"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/testport"
)

const (
	mockVersion = "v0.203.0"
	// MockModule is the stripe-mock whose OpenAPI document is that of [Version].
	MockModule = "github.com/stripe/stripe-mock@" + mockVersion
	// MockKey is an API key of the form that stripe-mock accepts.
	MockKey = "sk_test_mock"
)

// StartMock runs Stripe's own stripe-mock on loopback until the test ends, and
// returns its URL. It checks each request's version, path and parameters, keeps
// no state and answers with canned objects. The test skips if the program is not
// installed, and under -short.
func StartMock(t testing.TB) string {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no stripe-mock")
	}
	program := findMock()
	if program == "" {
		t.Skip("stripe-mock is missing; install it with `go install " + MockModule + "`")
	}
	address := testport.Address()
	// An address that is left out is bound on every interface.
	cmd := exec.Command(program, "-strict-version-check", "-http-addr", address, "-https-addr", "127.0.0.1:0")
	var output strings.Builder
	cmd.Stdout = &output
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it is ended by a signal
		close(exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited
		<-exited
	})
	for deadline := time.After(time.Minute); ; {
		select {
		case <-exited:
			t.Fatalf("stripe-mock has exited:\n%s", output.String())
		case <-deadline:
			t.Fatal("stripe-mock does not listen")
		case <-time.After(20 * time.Millisecond):
		}
		if conn, err := net.Dial("tcp", address); err == nil {
			conn.Close()
			return "http://" + address
		}
	}
}

// findMock looks on the PATH and where `go install` puts programs, and passes over other versions.
func findMock() string {
	names := []string{"stripe-mock"}
	for _, dir := range filepath.SplitList(build.Default.GOPATH) {
		names = append(names, filepath.Join(dir, "bin", "stripe-mock"))
	}
	for _, name := range names {
		program, err := exec.LookPath(name)
		if err != nil {
			continue
		}
		if info, err := buildinfo.ReadFile(program); err == nil && info.Main.Version == mockVersion {
			return program
		}
	}
	return ""
}
