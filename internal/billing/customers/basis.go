package customers

import (
	"slices"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Basis is what a person had before them when they chose a change. The zero
// value adds nothing to a call, and sets no condition.
type Basis struct {
	// Find is the search that led to the license. If it is a key, and none of
	// the license's has been seen, it tells the terms, and a change keeps them.
	Find string `json:"find"`
	// A change is refused unless each of these that is given still holds.
	Entitlements *[]string                `json:"entitlements"`
	Suspension   Patch[record.Suspension] `json:"suspension"`
}

func (b Basis) check(r *record.Record) error {
	if b.Entitlements != nil && !slices.Equal(verify.NewEntitlements(*b.Entitlements...).List(), r.License().Entitlements.List()) {
		return conflict("the entitlements have changed since this form was opened, so nothing was saved; cancel, and open it again")
	}
	switch shown := b.Suspension.Value; {
	case !b.Suspension.Given:
	case shown == nil && r.Suspension != nil:
		return conflict("the license has been suspended since this form was opened, so nothing was saved")
	case shown != nil && r.Suspension == nil:
		return conflict("the license has been resumed since this form was opened, so nothing was saved")
	case shown != nil && shown.Message != r.Suspension.Message:
		return conflict("the message has changed since this form was opened, so nothing was saved; cancel, and open it again")
	}
	return nil
}

// keepIssued gives r, if no key of it has been seen, what a key has told of found.
func keepIssued(r, found *record.Record) {
	if r.Product != "" || r.Issued != nil {
		return
	}
	r.Issued = found.Issued
	for _, key := range found.Keys {
		r.AddKey(key)
	}
}
