//go:build unix && !aix && !solaris

package bolt

import (
	"os"
	"syscall"
)

// unlock is needed besides Close, because a mapping of the file keeps its lock.
func unlock(f *os.File) { _ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN) }
