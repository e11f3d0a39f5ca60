//go:build !linux

package keyring

import (
	"runtime"

	"github.com/awnumar/memcall"

	"github.com/tollgate-gateway/tollgate/internal/vault/locked"
)

// Harden applies what this system offers, and returns what is unavailable.
// Call it before reading a key.
func Harden() (missing []string) {
	region, err := locked.New(1)
	if err == nil {
		err = region.LockError()
		region.Free()
	}
	if err != nil {
		missing = append(missing, "locked memory: "+err.Error())
	} else {
		locked.Require()
	}
	if runtime.GOOS == "windows" {
		missing = append(missing, "no core dumps: the vault cannot turn crash dumps off on windows")
	} else if err := memcall.DisableCoreDumps(); err != nil {
		missing = append(missing, "no core dumps: "+err.Error())
	}
	return append(missing, "no ptrace: on "+runtime.GOOS+" the vault cannot stop a debugger of the same user from reading its memory")
}
