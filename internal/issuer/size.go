package issuer

import (
	"hash/maphash"
	"sync/atomic"

	"github.com/tollgate-gateway/tollgate/verify"
)

// sharingSize is about what a set of entitlements takes beside its text, so that it can be shared.
const sharingSize = 320

var (
	// recentSets has the hashes of the sets that were weighed lately.
	recentSets [1024]atomic.Uint64
	setSeed    = maphash.MakeSeed()
)

// EntitlementsSize estimates the bytes that one more license with e keeps alive. The text
// always counts, since the license that has paid for a shared set may be the first to leave.
func EntitlementsSize(e verify.Entitlements) int {
	text := e.String()
	hash := maphash.String(setSeed, text)
	if text == "" || recentSets[hash%uint64(len(recentSets))].Swap(hash) == hash {
		return len(text)
	}
	return len(text) + sharingSize
}

// LicenseSize estimates the bytes that lic keeps alive.
func LicenseSize(lic *verify.License) int64 {
	if lic == nil {
		return 0
	}
	size := 224 + EntitlementsSize(lic.Entitlements)
	if lic.Keygen != nil {
		size += 80 + len(lic.Keygen.Owner)
	}
	if l := lic.Limits; l != nil {
		size += 80 + len(l.Quota) + len(l.Rate) + len(l.Concurrency) + len(l.Budget) + len(l.Seats)
	}
	if lic.MachineHash != nil {
		size += len(lic.MachineHash)
	}
	return int64(size)
}
