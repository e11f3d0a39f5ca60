//go:build !unix

package vault

import "os"

// lock leaves it to the store's own lock to keep a second vault out.
func lock(*os.File) error { return nil }
