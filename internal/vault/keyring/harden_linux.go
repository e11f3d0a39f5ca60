package keyring

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/tollgate-gateway/tollgate/internal/vault/locked"
)

// Harden turns core dumps and ptrace off for the process and checks that
// memory can be locked, reading each back from the kernel. It returns what
// is unavailable. Call it before reading a key.
func Harden() (missing []string) {
	if err := lockMemory(); err != nil {
		missing = append(missing, "locked memory: "+err.Error())
	}
	if err := forbidCoreDumps(); err != nil {
		missing = append(missing, "no core dumps: "+err.Error())
	}
	if err := forbidTracing(); err != nil {
		missing = append(missing, "no ptrace: "+err.Error())
	}
	return missing
}

func lockMemory() error {
	// The master key and the scrubber's first table, twice while it grows.
	region, err := locked.New(4 * os.Getpagesize())
	if err != nil {
		return err
	}
	defer region.Free()
	if err := region.LockError(); err != nil {
		return fmt.Errorf("mlock failed (raise ulimit -l or LimitMEMLOCK): %w", err)
	}
	amount, err := processStatus("VmLck")
	if err != nil {
		return err
	}
	if amount == "0 kB" {
		return errors.New("mlock succeeded, but the kernel reports no locked pages")
	}
	locked.Require()
	return nil
}

func forbidCoreDumps() error {
	var limit unix.Rlimit
	if err := unix.Setrlimit(unix.RLIMIT_CORE, &limit); err != nil {
		return fmt.Errorf("setting RLIMIT_CORE: %w", err)
	}
	if err := unix.Getrlimit(unix.RLIMIT_CORE, &limit); err != nil {
		return fmt.Errorf("reading RLIMIT_CORE: %w", err)
	}
	if limit != (unix.Rlimit{}) {
		return errors.New("RLIMIT_CORE is not 0 after being set")
	}
	return nil
}

func forbidTracing() error {
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("PR_SET_DUMPABLE: %w", err)
	}
	dumpable, err := unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0)
	if err != nil {
		return fmt.Errorf("PR_GET_DUMPABLE: %w", err)
	}
	if dumpable != 0 {
		return errors.New("the process is still dumpable after PR_SET_DUMPABLE")
	}
	tracer, err := processStatus("TracerPid")
	if err != nil {
		return err
	}
	if tracer != "0" {
		return fmt.Errorf("process %s is already tracing this one", tracer)
	}
	return nil
}

func processStatus(field string) (string, error) {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return "", fmt.Errorf("cannot be verified: %w", err)
	}
	for line := range strings.Lines(string(status)) {
		if value, ok := strings.CutPrefix(line, field+":"); ok {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("cannot be verified: /proc/self/status has no %s", field)
}
