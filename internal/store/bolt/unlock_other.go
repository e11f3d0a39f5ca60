//go:build !unix || aix || solaris

package bolt

import "os"

// unlock has nothing to do where closing a file releases its lock.
func unlock(*os.File) {}
