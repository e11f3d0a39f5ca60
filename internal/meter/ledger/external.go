package ledger

import (
	"cmp"

	"github.com/tollgate-gateway/tollgate/policy"
)

// ExternalMeter counts a license's uses across all blocks, to match Keygen's own
// count. No block can have this name, and it is on no bill.
const ExternalMeter = "@keygen"

// A Reading is an issuer's count of uses. At is in Unix microseconds, on the
// issuer's clock.
type Reading struct{ Uses, At int64 }

// A ExternalCount relates a row's total to the count that the issuer keeps.
type ExternalCount struct {
	// Account stands for the issuer's account, once one has known the license.
	Account uint64
	// Reported is the part of the row's total that the issuer has been given.
	Reported int64
	// Foreign is the issuer's count less Reported. A reset makes it negative.
	Foreign int64
	// At is the time before which a reading is out of date.
	At int64
	// Batch is on its way, or its answer was lost. Before is the issuer's count
	// without it.
	Batch, Before int64
	// Sent is when the latest batch was recorded, in Unix microseconds. It only grows.
	Sent int64
}

// Holds reports whether a count of uses includes the batch. Where other changes
// leave that in doubt it says yes, so that nothing is sent twice.
func (t *ExternalCount) Holds(uses int64) bool { return uses >= t.Before+t.Batch || uses < t.Before }

// Observe takes in a reading, unless it is out of date.
func (t *ExternalCount) Observe(r Reading) {
	if r == (Reading{}) || r.At < t.At {
		return
	}
	t.At, t.Foreign = r.At, r.Uses-t.Reported
	if t.Holds(r.Uses) {
		t.Foreign -= t.Batch
	}
}

// Unreported returns the usage that is neither reported, nor in a batch, nor for
// another store to report.
func (r *Row) Unreported() int64 {
	return max(r.Used[policy.Total]-r.External.Reported-r.External.Batch-r.Withheld(), 0)
}

// Owed returns the usage that is unreported, or in a batch that is not settled.
func (r *Row) Owed() int64 { return r.Unreported() + r.External.Batch }

// Withheld returns the usage that other stores have yet to report.
func (r *Row) Withheld() (units int64) {
	for _, im := range r.Imports {
		units += im.Withheld
	}
	return units
}

// merge accounts for the newest units of from, which the row has taken over.
func (t *ExternalCount) merge(from *Row, units int64) {
	other := from.External
	if other == (ExternalCount{}) {
		return
	}
	count := t.Foreign + t.Reported
	if other.At > t.At {
		t.At, count = other.At, other.Foreign+other.Reported+other.Batch
	}
	t.Account = cmp.Or(t.Account, other.Account)
	t.Reported += max(units-from.Unreported(), 0)
	t.Foreign = count - t.Reported
}

func (t *ExternalCount) fields(c *codec) {
	number(c, &t.Account)
	for _, field := range [...]*int64{&t.Reported, &t.Foreign, &t.At, &t.Batch, &t.Before, &t.Sent} {
		number(c, field)
	}
}
