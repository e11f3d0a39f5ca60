package online

import "time"

// laterThan orders verdicts by their signed dates. Those are in whole seconds,
// and at a tie an approval is the earlier.
func (st *state) laterThan(other *state) bool {
	return st.at.After(other.at) || st.at.Equal(other.at) && !st.license.exists() && other.license.exists()
}

// improvesOn reports whether st, from another node, should take the place of
// ours, which may be nil.
func (st *state) improvesOn(ours *state, now time.Time) bool {
	switch {
	case !st.license.exists() && st.refusal == nil:
		return false
	case ours == nil:
		return true
	case !st.partial || !ours.partial || !ours.usable(now):
		return st.laterThan(ours)
	case st.at.Equal(ours.at):
		return st.probe.extends(&ours.probe)
	}
	// An entitlement that the other node never asked about would be missed in an outage.
	return st.at.After(ours.at) && st.probe.covers(ours.probe.held.List(), ours.checked)
}

// inherit prepares st, which is not yet in use, to replace previous on this node.
func (st *state) inherit(previous *state, now time.Time) {
	continued := previous.continuedProbe(st, now)
	sameApproval := continued != nil && st.at.Equal(previous.at)
	st.probe.inherit(continued, sameApproval)
	if previous != nil && !st.checked.After(previous.checked) {
		st.checked = previous.checked.Add(1) // so that look-ups which saw previous detect the change
	}
	if sameApproval {
		st.refreshAt.Store(previous.refreshAt.Load())
		st.usableUntil = previous.usableUntil
	}
}

// renews reports whether st is all that a refresh of previous would find out.
func (st *state) renews(previous *state, wanted []string, now time.Time) bool {
	return !st.license.exists() || now.UnixNano() < st.refreshAt.Load() && st.probe.rechecked(wanted, &previous.probe)
}
