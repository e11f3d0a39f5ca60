package streams

import "sync"

// A Settler is a response that is under way, and whose cost is known only at its end.
type Settler interface {
	// SettleNow charges the response as if it had broken off. It is called from another goroutine.
	SettleNow()
}

// Unsettled holds the responses that must be charged before the process ends. It is
// safe for concurrent use, and the zero value is empty.
type Unsettled struct{ responses sync.Map }

// Add keeps s until it is removed.
func (u *Unsettled) Add(s Settler) { u.responses.Store(s, nil) }

// Remove undoes [Unsettled.Add].
func (u *Unsettled) Remove(s Settler) { u.responses.Delete(s) }

// SettleAll returns once every response is charged.
func (u *Unsettled) SettleAll() {
	for s := range u.responses.Range {
		s.(Settler).SettleNow()
	}
}
