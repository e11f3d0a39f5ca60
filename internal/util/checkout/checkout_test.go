package checkout

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// The module under test has a copy of this package, a test that calls Depend,
// and a program that the test does not import.
func TestAChangedProgramEndsACachedResult(t *testing.T) {
	if testing.Short() {
		t.Skip("-short builds no programs")
	}
	own, err := os.ReadFile("checkout.go")
	if err != nil {
		t.Fatal(err)
	}
	dir, written := t.TempDir(), time.Now().Add(-time.Hour) // Go caches nothing that depends on a very new file
	write := func(name, text string) {
		path := filepath.Join(dir, name)
		written = written.Add(time.Second)
		_ = os.MkdirAll(filepath.Dir(path), 0o700) // the write reports it
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Chtimes(path, written, written); err != nil {
			t.Fatal(err)
		}
	}
	write("go.mod", "module sample\n\ngo 1.21\n")
	write("checkout/checkout.go", string(own))
	write("checkout/a_test.go", "package checkout\nimport \"testing\"\nfunc TestA(t *testing.T) { if Depend() != nil { t.Fail() } }\n")
	write("cmd/deep/main.go", "package main\n")
	expectCached := func(want bool) {
		t.Helper()
		test := exec.CommandContext(t.Context(), "go", "test", "-C", dir, "./checkout")
		test.Env = append(os.Environ(), "GOFLAGS=", "GOWORK=off")
		if out, err := test.CombinedOutput(); err != nil || strings.Contains(string(out), "(cached)") != want {
			t.Errorf("got %v: %s; want cached to be %t", err, out, want)
		}
	}
	expectCached(false)
	expectCached(true)
	write("cmd/deep/main.go", "package main // changed\n")
	expectCached(false)
}
