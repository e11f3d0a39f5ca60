//go:build !linux

package integration

import "testing"

// capMemory does nothing, since only Linux can cap a process that already runs.
func capMemory(*testing.T, *process) {}
