//go:build !unix

package store

import "os"

// copyOwner has nothing to do where a new file takes its directory's rights.
func copyOwner(_, _ *os.File) error { return nil }
