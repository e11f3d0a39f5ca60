package online

import (
	"slices"
	"time"
)

// laterThan orders verdicts by their signed dates. Those are in whole seconds,
// and at a tie an approval is the earlier.
func (st *state) laterThan(other *state) bool {
	return st.At.After(other.At) || st.At.Equal(other.At) && st.License == nil && other.License != nil
}

// improvesOn reports whether st, from another node, should take the place of
// ours, which may be nil.
func (st *state) improvesOn(ours *state, now time.Time) bool {
	switch {
	case st.License == nil && st.Refusal == nil:
		return false
	case ours == nil:
		return true
	case !st.Partial || !ours.Partial || !ours.usable(now):
		return st.laterThan(ours)
	case st.At.Equal(ours.At):
		return st.extends(ours)
	}
	// An entitlement that the other node never asked about would be missed in an outage.
	return st.At.After(ours.At) && !slices.ContainsFunc(ours.License.Entitlements.List(), func(code string) bool {
		return !st.License.Entitlements.Has(code) && st.lacks[code].Before(ours.checked)
	})
}

// extends reports whether st has all the entitlements of a partial approval
// with the same date, and knows more.
func (st *state) extends(ours *state) bool {
	held, ourHeld := st.License.Entitlements, ours.License.Entitlements.List()
	if slices.ContainsFunc(ourHeld, func(code string) bool { return !held.Has(code) }) {
		return false
	}
	for code, at := range st.lacks {
		if at.After(ours.lacks[code]) {
			return true
		}
	}
	return len(held.List()) > len(ourHeld)
}

// takeOver fits st, which is not yet in use, to follow previous on this node.
func (st *state) takeOver(previous *state, now time.Time) {
	continued := previous.continuesIn(&st.Answer, now)
	st.newcomer.Store(!continued || previous.newcomer.Load())
	if previous != nil && !st.checked.After(previous.checked) {
		st.checked = previous.checked.Add(1) // so that look-ups which saw previous notice
	}
	if continued && st.At.Equal(previous.At) {
		st.wishes = previous.wishes
		st.refreshAt.Store(previous.refreshAt.Load())
		st.usableUntil = previous.usableUntil
	}
}

// renews reports whether st is all that a refresh of previous would find out.
func (st *state) renews(previous *state, wishes []string, now time.Time) bool {
	if st.License == nil {
		return true
	}
	return now.UnixNano() < st.refreshAt.Load() && !slices.ContainsFunc(wishes, func(code string) bool {
		return !st.License.Entitlements.Has(code) && !st.lacks[code].After(previous.lacks[code])
	})
}
