//go:build !unix

package bolt

import "os"

// copyOwner has nothing to do where a new file takes its directory's rights.
func copyOwner(_, _ *os.File) error { return nil }
