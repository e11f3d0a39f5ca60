package keyring

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// inChild reruns the test in a process of its own, since hardening cannot be
// undone, and reports whether this is that process. Root ignores the limit on
// locked memory, so the child gives it up.
func inChild(t *testing.T) bool {
	if os.Getenv("KEYRING_TEST_CHILD") == "" {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "KEYRING_TEST_CHILD=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return false
	}
	if os.Getuid() == 0 {
		if err := syscall.Setuid(65534); err != nil {
			t.Fatal(err)
		}
	}
	return true
}

func forbidLocking(t *testing.T) {
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{}); err != nil {
		t.Fatal(err)
	}
}

func TestHardenHoldsAndThenRefusesUnlockedMemory(t *testing.T) {
	if !inChild(t) {
		return
	}
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0); err != nil {
		t.Fatal(err)
	}
	if missing := Harden(); missing != nil {
		t.Fatal(missing)
	}
	if dumpable, _ := unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0); dumpable != 0 {
		t.Error("still dumpable")
	}
	r := newRing(t, Config{Transport: answering(200)})
	info := add(t, r, loopback, testKey)
	forbidLocking(t)
	if _, err := r.Add(t.Context(), "sponsor", llm.OpenAI, loopback, []byte("another-key")); err == nil || !strings.Contains(err.Error(), "ulimit -l") {
		t.Errorf("got %v", err)
	}
	if _, err := do(t, r, info.ID, chat()); err != nil {
		t.Errorf("the first key stopped working: %v", err)
	}
}

func TestWithoutLockedMemoryHardenSaysSoAndKeysStillWork(t *testing.T) {
	if !inChild(t) {
		return
	}
	forbidLocking(t)
	if missing := Harden(); len(missing) != 1 || !strings.HasPrefix(missing[0], "locked memory") {
		t.Errorf("missing: %q", missing)
	}
	if info := add(t, newRing(t, Config{Transport: answering(200)}), loopback, testKey); info.State != Valid {
		t.Errorf("%+v", info)
	}
}
