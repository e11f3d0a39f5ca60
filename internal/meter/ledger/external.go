package ledger

import (
	"cmp"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/policy"
)

// ExternalMeter counts a license's uses across all blocks, to match an external counter,
// which its issuer keeps. No block can have this name, and it is on no bill. The name is
// stored, so it cannot change.
const ExternalMeter = "@keygen"

// A Reading is the external counter's value. At is in Unix microseconds, on that
// counter's clock.
type Reading struct{ Uses, At int64 }

// An ExternalCount relates a row's total to the external counter.
type ExternalCount struct {
	// Account identifies the counter's account, once one has known the license.
	Account uint64
	// Reported is the part of the row's total that the counter has been sent.
	Reported int64
	// Foreign is the counter's value less Reported. A reset makes it negative.
	Foreign int64
	// At is the time before which a reading is out of date.
	At int64
	// Batch is in flight, or its reply was lost. Before is the counter's value without it.
	Batch, Before int64
	// Sent is when the latest batch was recorded, in Unix microseconds. It only grows.
	Sent int64
}

// IncludesBatch reports whether a count of uses includes the batch. Where other changes
// leave that in doubt it says yes, so that nothing is sent twice.
func (e *ExternalCount) IncludesBatch(uses int64) bool {
	return uses >= e.Before+e.Batch || uses < e.Before
}

// Observe applies a reading, unless it is out of date.
func (e *ExternalCount) Observe(r Reading) {
	if r == (Reading{}) || r.At < e.At {
		return
	}
	e.At, e.Foreign = r.At, r.Uses-e.Reported
	if e.IncludesBatch(r.Uses) {
		e.Foreign -= e.Batch
	}
}

// Unreported returns the usage that is neither reported, nor in a batch, nor for
// another store to report.
func (r *Row) Unreported() int64 {
	return max(r.Used[policy.Total]-r.External.Reported-r.External.Batch-r.Withheld(), 0)
}

// Owed returns the usage that is unreported, or in an unconfirmed batch.
func (r *Row) Owed() int64 { return r.Unreported() + r.External.Batch }

// Withheld returns the usage that other stores have yet to report.
func (r *Row) Withheld() (units int64) {
	for _, im := range r.Imports {
		units += im.Withheld
	}
	return units
}

// merge accounts for the newest units of from, which the row has imported.
func (e *ExternalCount) merge(from *Row, units int64) {
	other := from.External
	if other == (ExternalCount{}) {
		return
	}
	count := e.Foreign + e.Reported
	if other.At > e.At {
		e.At, count = other.At, other.Foreign+other.Reported+other.Batch
	}
	e.Account = cmp.Or(e.Account, other.Account)
	e.Reported += max(units-from.Unreported(), 0)
	e.Foreign = count - e.Reported
}

func (e *ExternalCount) fields(c *codec.Codec) {
	codec.Number(c, &e.Account)
	for _, field := range [...]*int64{&e.Reported, &e.Foreign, &e.At, &e.Batch, &e.Before, &e.Sent} {
		codec.Number(c, field)
	}
}
