// Package integration runs the real binary between a real client and a real
// upstream, all on loopback. Start from [start].
package integration

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// binDir holds the programs under test.
var binDir string

func TestMain(m *testing.M) {
	// A test that waits for a timer or the disk leaves its core idle, so few cores
	// get more tests by default. The race detector keeps them busy as it is.
	if !underRace() {
		setFlag("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 6)))
	}
	flag.Parse()
	if testing.Short() {
		fmt.Println("-short runs none of these tests, since each needs the built programs")
		return
	}
	if *sdkProgram == "" { // package clients runs this one
		if strings.Contains(flag.Lookup("test.run").Value.String(), "OfficialClients") {
			fmt.Fprintln(os.Stderr, "run TestOfficialClients with: go test ./integration/clients")
			os.Exit(2)
		}
		skipped := flag.Lookup("test.skip").Value.String()
		setFlag("test.skip", strings.TrimSuffix("^TestOfficialClients$|"+skipped, "|"))
	}
	code, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func setFlag(name, value string) {
	if err := flag.Set(name, value); err != nil {
		panic(err)
	}
}

func buildAndRun(m *testing.M) (code int, err error) {
	if binDir, err = os.MkdirTemp("", "tollgate-bin"); err != nil {
		return 0, err
	}
	defer os.RemoveAll(binDir)
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", binDir + string(filepath.Separator)}
	if underRace() {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/...")...).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("building the programs: %w\n%s", err, out)
	}
	return m.Run(), nil
}

func underRace() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// patience is how long a test waits for what should happen at once. It is long
// because it only matters when the test fails.
const patience = time.Minute

// eventually waits for another process, whose clock a test cannot move.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for deadline := time.Now().Add(patience); !done(); <-tick.C {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
