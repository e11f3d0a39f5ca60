package integration

import (
	"testing"

	"golang.org/x/sys/unix"
)

// memoryCap is in bytes. The race detector takes several times the memory.
func memoryCap() uint64 {
	if underRace() {
		return 6 << 30
	}
	return 1 << 30
}

// capMemory holds p to the cap, and fails the test if p dies of it.
func capMemory(t *testing.T, p *process) {
	check(t, unix.Prlimit(p.cmd.Process.Pid, unix.RLIMIT_DATA, &unix.Rlimit{Cur: memoryCap(), Max: memoryCap()}, nil))
	t.Cleanup(func() { equal(t, "running, or stopped cleanly", p.running() || p.cmd.ProcessState.Success(), true) })
}
