//go:build unix

package bolt

import (
	"os"
	"syscall"
)

// copyOwner keeps a store open to its service's user, even if root upgrades it.
func copyOwner(to, from *os.File) error {
	info, err := from.Stat()
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok {
		_ = to.Chown(int(owner.Uid), int(owner.Gid)) // as a rule only root may, and only root needs to
	}
	_ = to.Chmod(info.Mode().Perm()) // not every file system has modes
	return nil
}
