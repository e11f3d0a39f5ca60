package issuer

import (
	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A SiteLicense is the key that is installed for all requests. It must not be changed.
type SiteLicense struct {
	Key    string
	Digest cache.Digest // of Key
	// File is set if the key came as one of Keygen's files, which has yet to be verified.
	File *verify.KeygenFile
	// Text is the license with nothing around it, as it is saved, and TextDigest its hash.
	Text       string
	TextDigest cache.Digest
}

// String keeps the key out of anything that prints the license.
func (SiteLicense) String() string { return "site license" }
