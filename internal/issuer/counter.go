package issuer

import (
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Counter is a [Source] whose issuer keeps its own count of a license's uses.
// The gateway mirrors that external counter on [ledger.ExternalMeter].
type Counter interface {
	// Count reports false if the issuer keeps no count for lic.
	Count(lic *verify.License) (Count, bool)
}

// A Count is the issuer's count of uses, as it was at the time At.
type Count struct {
	Uses int64
	At   time.Time
	// Cap is the most uses that the issuer allows, or nil. CapName is what an
	// operator knows it by.
	Cap     *int64
	CapName string
}

// A Reporter adds the uses on [ledger.ExternalMeter] to the issuer's count.
type Reporter interface {
	// Note says that a use of the license has been committed. It must not block.
	Note(licenseID string)
	// Run reports until ctx ends.
	Run(ctx context.Context, usage Usage)
}

// Usage is where uses are counted. A reload may change any answer.
type Usage interface {
	Ledger() ledger.Store
	Meter() *meter.Meter
	// UsesRedis reports whether other nodes may count in Backend too.
	UsesRedis() bool
	Backend() store.Backend
}
