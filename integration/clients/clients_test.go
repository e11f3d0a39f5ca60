// Package clients builds the providers' official clients, and runs
// TestOfficialClients of package integration with them.
//
// It is a package of its own because Go gives each package ten minutes, and the
// first build of the clients takes about as much CPU time as all of those tests.
package clients

import (
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/checkout"
)

func TestBuildAndRun(t *testing.T) {
	if testing.Short() {
		t.Skip("-short builds no programs")
	}
	if err := checkout.Depend(); err != nil {
		t.Fatal(err)
	}
	program := filepath.Join(t.TempDir(), "sdk")
	build := []string{"build", "-C", "../sdk", "-buildvcs=false", "-ldflags=-w", "-o", program}
	// Optimizing the clients takes minutes. .ci/run has the same flags, to share the build cache.
	for _, pattern := range []string{"github.com/anthropics/...", "github.com/openai/...", "google.golang.org/genai/..."} {
		build = append(build, "-gcflags="+pattern+"=-N -l -dwarf=false")
	}
	runGo(t, append(build, ".")...)

	test := []string{"test", "-count=1", "-short=false", "-vet=off", "-v", "-run=^TestOfficialClients$"}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		test = append(test, "-race")
	}
	out := runGo(t, append(test, "..", "-sdk="+program)...)
	t.Log("\n" + out) // where .ci/run would find a skip
	if !strings.Contains(out, "--- PASS: TestOfficialClients ") {
		t.Error("TestOfficialClients did not run")
	}
}

func runGo(t *testing.T, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
	if err != nil {
		t.Fatalf("go %s: %v\n%s", args[0], err, out)
	}
	return string(out)
}
